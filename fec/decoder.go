package fec

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"example.com/flutecast/fec/internal/raptor"
	"example.com/flutecast/fec/internal/rs"
)

// ErrNeedMore means that the symbols given do not determine the block.
var ErrNeedMore = errors.New("not enough symbols to decode the block")

// Decoder rebuilds lost source symbols. The zero value is ready, serves any
// scheme, and stops allocating once it has seen a block size. It is not safe
// for concurrent use.
type Decoder struct {
	rs     rs.Coder
	raptor raptor.Coder

	// The repair symbols of the current block, without repeats.
	esis    []int
	symbols [][]byte
}

// Decode rebuilds the source symbols listed, in ascending order, in missing.
// source is one block in symbol order, k*E bytes with its padding, and is
// completed in place. repair[i] is the E-byte symbol with ID repairESI[i]; any
// order, repeats and more than are needed are all fine.
//
// Decode succeeds whenever the symbols determine the block, and otherwise
// returns ErrNeedMore. The exception is a set of thousands of Raptor symbols
// picked to be slow to solve, which gets ErrNeedMore too.
//
// It writes only to the missing symbols, whose old bytes do not matter. It does
// not detect wrong symbols or a wrong dialect.
func (d *Decoder) Decode(oti OTI, source []byte, missing, repairESI []int, repair [][]byte) error {
	k, err := checkReceived(oti, source, missing, repairESI, repair)
	m := len(missing)
	switch {
	case err != nil || m == 0:
		return err
	case len(repair) < m || !oti.ID.hasRepair(k):
		return ErrNeedMore
	case oti.ID.IsRaptor():
		if err := d.raptor.Decode(oti.ID.raptorScheme(), oti.SymbolLength, source, missing, repairESI, repair); err != nil {
			return ErrNeedMore
		}
		return nil
	}
	d.distinct(repairESI, repair)
	defer clear(d.symbols)
	if len(d.esis) < m {
		return ErrNeedMore
	}
	d.rs.Decode(oti.Dialect.points(), oti.SymbolLength, source, missing, d.esis[:m], d.symbols[:m])
	return nil
}

// Dialects returns the Reed-Solomon dialects under which the symbols agree with
// each other: all three unless there are more repair symbols than missing ones,
// and none if a symbol is wrong or the arguments are not valid for Decode.
// Like Decode it overwrites the missing symbols; call Decode to get their values.
func (d *Decoder) Dialects(oti OTI, source []byte, missing, repairESI []int, repair [][]byte) []Dialect {
	if _, err := checkReceived(oti, source, missing, repairESI, repair); err != nil || !oti.ID.IsReedSolomon() {
		return nil
	}
	d.distinct(repairESI, repair)
	defer clear(d.symbols)
	dialects, m, size := []Dialect{Rizzo, Sequential, RFC}, len(missing), oti.SymbolLength
	if len(d.esis) <= m {
		return dialects
	}
	expected := make([]byte, size)
	return slices.DeleteFunc(dialects, func(dialect Dialect) bool {
		d.rs.Decode(dialect.points(), size, source, missing, d.esis[:m], d.symbols[:m])
		for i := m; i < len(d.esis); i++ {
			d.rs.Encode(dialect.points(), size, source, d.esis[i], expected)
			if !bytes.Equal(expected, d.symbols[i]) {
				return true
			}
		}
		return false
	})
}

// distinct keeps the first of each Reed-Solomon repair symbol.
func (d *Decoder) distinct(repairESI []int, repair [][]byte) {
	var seen [rs.MaxSymbols]bool
	d.esis, d.symbols = d.esis[:0], d.symbols[:0]
	for i, esi := range repairESI {
		if !seen[esi] {
			seen[esi] = true
			d.esis, d.symbols = append(d.esis, esi), append(d.symbols, repair[i])
		}
	}
}

func checkReceived(oti OTI, source []byte, missing, repairESI []int, repair [][]byte) (k int, err error) {
	if k, err = oti.blockSymbols(source); err != nil {
		return 0, err
	}
	for i, esi := range missing {
		if esi < 0 || esi >= k || i > 0 && esi <= missing[i-1] {
			return 0, fmt.Errorf("%v: missing ESI %d is out of order or not among the %d source symbols", oti.ID, esi, k)
		}
	}
	if len(repairESI) != len(repair) {
		return 0, fmt.Errorf("%v: %d ESIs for %d repair symbols", oti.ID, len(repairESI), len(repair))
	}
	most := oti.MaxESI()
	for i, esi := range repairESI {
		if esi < k || esi > most {
			return 0, fmt.Errorf("%v: repair ESI %d is not between %d and %d", oti.ID, esi, k, most)
		}
		if len(repair[i]) != oti.SymbolLength {
			return 0, fmt.Errorf("%v: repair symbol %d has %d bytes, not %d", oti.ID, esi, len(repair[i]), oti.SymbolLength)
		}
	}
	return k, nil
}
