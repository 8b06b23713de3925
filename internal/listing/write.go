package listing

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"time"

	"github.com/klauspost/compress/flate"
)

// ID tells the parts of one listing from those of another.
type ID [8]byte

// The bits of a part's flags. All but the first are set only in the last part.
const (
	flagLast = 1 << iota
	flagArchive
	flagDelete
)

// Part is a piece of a listing that fits in an FDT.
type Part struct {
	Location string
	Data     []byte
}

// Writer cuts a listing into parts. It keeps them compressed.
type Writer struct {
	id      ID
	parts   []Part
	entries []byte // of the next part
	count   int
	size    int
	packer  *flate.Writer
}

// NewWriter begins a listing.
func NewWriter() *Writer {
	w := new(Writer)
	rand.Read(w.id[:])
	w.packer, _ = flate.NewWriter(nil, flate.DefaultCompression) // a valid level
	return w
}

// Add appends an entry.
func (w *Writer) Add(e Entry) {
	b := binary.AppendUvarint(append(w.entries, byte(e.Kind)), uint64(e.Depth))
	b = appendTime(binary.AppendUvarint(appendText(b, e.Path), modeNumber(e.Mode)), e.ModTime)
	w.entries = appendText(b, e.Target)
	if w.count++; len(w.entries) >= partBytes {
		w.cut(partLocation(len(w.parts)), []byte{0})
	}
}

// Close returns the parts, in order.
func (w *Writer) Close(terms Terms) ([]Part, error) {
	flags := byte(flagLast)
	if terms.Archive {
		flags |= flagArchive
	}
	if terms.Delete {
		flags |= flagDelete
	}
	b := appendText(appendTime([]byte{flags}, terms.Began), terms.Base)
	b = binary.AppendUvarint(b, uint64(len(terms.Exclude)))
	for _, pattern := range terms.Exclude {
		b = appendText(b, pattern)
	}
	if w.cut(Location, b); w.count > MaxEntries || w.size > maxBytes {
		return nil, errTooLong
	}
	return w.parts, nil
}

var errTooLong = fmt.Errorf("a listing may have at most %d names, in %d MiB", MaxEntries, maxBytes>>20)

func (w *Writer) cut(location string, terms []byte) {
	out := bytes.NewBuffer(binary.AppendUvarint(append([]byte{format}, w.id[:]...), uint64(len(w.parts))))
	w.packer.Reset(out)
	_, _ = w.packer.Write(append(terms, w.entries...)) // a Buffer does not fail
	_ = w.packer.Close()
	w.size += len(terms) + len(w.entries)
	w.parts, w.entries = append(w.parts, Part{location, out.Bytes()}), w.entries[:0]
}

func appendText(b []byte, s string) []byte {
	return append(binary.AppendUvarint(b, uint64(len(s))), s...)
}

func appendTime(b []byte, t time.Time) []byte {
	return binary.AppendUvarint(binary.AppendVarint(b, t.Unix()), uint64(t.Nanosecond()))
}
