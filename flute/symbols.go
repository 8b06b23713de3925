package flute

import (
	"errors"
	"io"

	"example.com/flutecast/fec"
)

// Need is what a receiver lacks of one source block.
type Need struct {
	SBN   int   // the block
	Count int   // this many symbols that it has not had,
	ESIs  []int // or these source symbols
}

var errShrunk = errors.New("the file is shorter than when it was described")

// ReadSymbols fills dst, a whole number of symbols long, with consecutive source
// symbols of one block of an object. The last one is padded with zeros.
func ReadSymbols(dst []byte, object io.ReaderAt, oti fec.OTI, sbn, esi int) error {
	var scratch []byte
	return readSymbols(dst, &scratch, object, oti, sbn, esi)
}

func readSymbols(dst []byte, scratch *[]byte, object io.ReaderAt, oti fec.OTI, sbn, esi int) error {
	part, e := oti.Partition(), oti.SymbolLength
	block := part.First(sbn) * int64(e)
	if oti.SubBlocks <= 1 {
		return readPadded(dst, object, block+int64(esi)*int64(e), oti.TransferLength)
	}
	// Consecutive symbols have adjoining slices in each sub-block: one read for each.
	count, at := len(dst)/e, 0
	for offset, size := range oti.Slices(part.K(sbn), esi) {
		*scratch = resize(*scratch, count*size)
		if err := readPadded(*scratch, object, block+int64(offset), oti.TransferLength); err != nil {
			return err
		}
		for i := range count {
			copy(dst[i*e+at:], (*scratch)[i*size:(i+1)*size])
		}
		at += size
	}
	return nil
}

func readPadded(dst []byte, object io.ReaderAt, offset, length int64) error {
	want := int(max(0, min(int64(len(dst)), length-offset)))
	clear(dst[want:])
	if want == 0 {
		return nil
	}
	n, err := object.ReadAt(dst[:want], offset)
	switch {
	case n == want:
		return nil
	case errors.Is(err, io.EOF):
		return errShrunk
	}
	return err
}

// resize returns n bytes, of no particular content, reusing b if it can.
func resize(b []byte, n int) []byte {
	if cap(b) < n {
		return make([]byte, n)
	}
	return b[:n]
}
