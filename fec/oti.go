package fec

import (
	"fmt"
	"iter"
)

// OTI is the FEC Object Transmission Information (RFC 5052 §6.2): all that a
// receiver needs to know to put an object's symbols together. Fields that the
// scheme does not use are ignored.
type OTI struct {
	ID             EncodingID // the scheme
	TransferLength int64      // L, in bytes
	SymbolLength   int        // E, in bytes
	MaxBlockLength int        // B, in symbols; No-Code and Reed-Solomon
	MaxSymbols     int        // max_n; Reed-Solomon, and only advice to a receiver
	Blocks         int        // Z; Raptor and RaptorQ
	SubBlocks      int        // N; Raptor and RaptorQ
	Alignment      int        // Al, in bytes; Raptor and RaptorQ
	Dialect        Dialect    // Reed-Solomon; no standard field carries it
}

// Validate reports whether the scheme is supported and can carry the object
// with these parameters. An empty object needs no parameters. Raptor blocks
// of under four symbols pass, since their source symbols are still of use.
func (o OTI) Validate() error {
	if err := o.ID.check(); err != nil {
		return err
	}
	if o.TransferLength == 0 {
		return nil
	}
	if err := o.checkFields(); err != nil {
		return fmt.Errorf("%v: %w", o.ID, err)
	}
	p, limit := o.Partition(), o.ID.limits()
	switch {
	case p.blocks > limit.blocks:
		return fmt.Errorf("%v: %d source blocks, but the limit is %d", o.ID, p.blocks, limit.blocks)
	case p.blocks > p.symbols:
		return fmt.Errorf("%v: %d source blocks for only %d symbols", o.ID, p.blocks, p.symbols)
	case ceilDiv(p.symbols, p.blocks) > limit.k:
		return fmt.Errorf("%v: %d source symbols in a block, but the limit is %d", o.ID, ceilDiv(p.symbols, p.blocks), limit.k)
	}
	return nil
}

func (o OTI) checkFields() error {
	switch {
	case o.TransferLength < 0 || o.TransferLength > maxTransferLength:
		return fmt.Errorf("transfer length %d does not fit in 48 bits", o.TransferLength)
	case o.SymbolLength < 1 || o.SymbolLength > maxSymbolLength:
		return fmt.Errorf("symbol length %d is not between 1 and %d", o.SymbolLength, maxSymbolLength)
	case o.Dialect > RFC:
		return fmt.Errorf("unknown dialect %d", uint8(o.Dialect))
	case o.ID.IsRaptor():
		return o.checkRaptorFields()
	case o.MaxBlockLength < 1:
		return fmt.Errorf("maximum source block length %d is below 1", o.MaxBlockLength)
	}
	return nil
}

func (o OTI) checkRaptorFields() error {
	switch {
	case o.Blocks < 1:
		return fmt.Errorf("number of source blocks %d is below 1", o.Blocks)
	case o.Alignment < 1 || o.Alignment > 255:
		return fmt.Errorf("alignment %d is not between 1 and 255", o.Alignment)
	case o.SymbolLength%o.Alignment != 0:
		return fmt.Errorf("symbol length %d is not a multiple of the alignment %d", o.SymbolLength, o.Alignment)
	}
	if most := min(o.ID.limits().subBlocks, o.SymbolLength/o.Alignment); o.SubBlocks < 1 || o.SubBlocks > most {
		return fmt.Errorf("number of sub-blocks %d is not between 1 and %d", o.SubBlocks, most)
	}
	return nil
}

// MaxESI returns the highest encoding symbol ID that the scheme has.
func (o OTI) MaxESI() int { return o.ID.limits().esi }

// RepairSymbols returns how many different repair symbols a sender may use for a
// block of k source symbols. Their ESIs start at k.
func (o OTI) RepairSymbols(k int) int {
	switch {
	case o.ID == NoCode, o.ID == Raptor && k < minRaptorK:
		return 0
	case o.ID == SmallBlock && k == o.MaxBlockLength-1:
		// The n of RFC 5510 §6.2, past which some decoders give wrong bytes.
		return k*(o.MaxESI()+1)/o.MaxBlockLength - k
	}
	return o.MaxESI() + 1 - k
}

// Partition returns the object's division into source blocks. It is meaningful
// only for a valid OTI.
func (o OTI) Partition() Partition {
	if o.TransferLength <= 0 || o.SymbolLength <= 0 {
		return Partition{}
	}
	symbols := ceilDiv(o.TransferLength, int64(o.SymbolLength))
	if o.ID.IsRaptor() {
		return partition(symbols, int64(o.Blocks))
	}
	if o.MaxBlockLength <= 0 {
		return Partition{}
	}
	return partition(symbols, ceilDiv(symbols, int64(o.MaxBlockLength)))
}

// Slices yields the offset and length, within a block of k symbols in file
// order, of each piece of a source symbol. There is one piece for each
// sub-block (RFC 6330 §4.4.1.2). Pieces may reach into the padding of the
// object's last block.
func (o OTI) Slices(k, esi int) iter.Seq2[int, int] {
	return func(yield func(offset, length int) bool) {
		pieces, unit := o.subSymbols()
		for n := range pieces.Blocks() {
			length := pieces.K(n) * unit
			if !yield(k*int(pieces.First(n))*unit+esi*length, length) {
				return
			}
		}
	}
}

// subSymbols divides a symbol among the sub-blocks, in units of some bytes.
func (o OTI) subSymbols() (pieces Partition, unit int) {
	if !o.ID.IsRaptor() || o.SubBlocks <= 1 || o.Alignment < 1 {
		return partition(1, 1), o.SymbolLength
	}
	return partition(int64(o.SymbolLength/o.Alignment), int64(o.SubBlocks)), o.Alignment
}

// ToSymbols rearranges one block from file order into symbol order, which is
// what coders and packets use. dst holds the whole block, k*E bytes; where
// fileOrder is shorter, the rest is taken as zeros. With more than one
// sub-block the two must not overlap.
func (o OTI) ToSymbols(dst, fileOrder []byte) {
	o.eachPiece(len(dst), func(inSymbols, inFile, length int) {
		piece := dst[inSymbols:][:length]
		if n := copy(piece, fileOrder[min(inFile, len(fileOrder)):]); n < length {
			clear(piece[n:])
		}
	})
}

// FromSymbols is the inverse of ToSymbols. symbolOrder holds the whole block;
// dst may be shorter, to leave the padding out.
func (o OTI) FromSymbols(dst, symbolOrder []byte) {
	o.eachPiece(len(symbolOrder), func(inSymbols, inFile, length int) {
		copy(dst[min(inFile, len(dst)):], symbolOrder[inSymbols:][:length])
	})
}

func (o OTI) eachPiece(blockLength int, move func(inSymbols, inFile, length int)) {
	pieces, unit := o.subSymbols()
	if pieces.Blocks() == 1 {
		move(0, 0, blockLength)
		return
	}
	// A few symbols at a time stay in the cache while every sub-block is visited.
	const tile = 16
	k := blockLength / max(o.SymbolLength, 1)
	for first := 0; first < k; first += tile {
		for n := range pieces.Blocks() {
			start, length := int(pieces.First(n))*unit, pieces.K(n)*unit
			for esi := first; esi < min(first+tile, k); esi++ {
				move(esi*o.SymbolLength+start, k*start+esi*length, length)
			}
		}
	}
}
