package fec

import (
	"fmt"

	"example.com/flutecast/fec/internal/raptor"
	"example.com/flutecast/fec/internal/rs"
)

// Encoder makes repair symbols. The zero value is ready, serves any scheme, and
// stops allocating once it has seen a block size. It is not safe for
// concurrent use.
type Encoder struct {
	rs     rs.Coder
	raptor raptor.Coder
}

// Encode fills repair, a whole number of symbols, with the repair symbols from
// firstESI on. source is one block in symbol order, padded with zeros to k*E
// bytes. For Raptor and RaptorQ most of the cost is per call, so ask for a
// block's symbols together.
func (e *Encoder) Encode(oti OTI, source []byte, firstESI int, repair []byte) error {
	k, err := oti.blockSymbols(source)
	if err != nil || len(repair) == 0 {
		return err
	}
	size := oti.SymbolLength
	n := len(repair) / size
	switch {
	case len(repair)%size != 0:
		return fmt.Errorf("%v: %d bytes of repair are not a whole number of %d-byte symbols", oti.ID, len(repair), size)
	case !oti.ID.hasRepair(k):
		return fmt.Errorf("%v has no repair symbols for a block of %d symbols", oti.ID, k)
	case firstESI < k || firstESI > oti.MaxESI()+1-n:
		return fmt.Errorf("%v: %d repair symbols from ESI %d do not lie between %d and %d", oti.ID, n, firstESI, k, oti.MaxESI())
	case oti.ID.IsRaptor():
		return e.raptor.Encode(oti.ID.raptorScheme(), size, source, firstESI, repair)
	}
	e.rs.Encode(oti.Dialect.points(), size, source, firstESI, repair)
	return nil
}

func (id EncodingID) hasRepair(k int) bool {
	return id != NoCode && (id != Raptor || k >= minRaptorK)
}

// blockSymbols returns k, having checked all that the coders rely on.
func (o OTI) blockSymbols(source []byte) (int, error) {
	if err := o.ID.check(); err != nil {
		return 0, err
	}
	if o.SymbolLength < 1 || o.SymbolLength > maxSymbolLength || len(source)%o.SymbolLength != 0 {
		return 0, fmt.Errorf("%v: a block of %d bytes cannot be made of %d-byte symbols", o.ID, len(source), o.SymbolLength)
	}
	k := len(source) / o.SymbolLength
	if most := o.ID.limits().k; k < 1 || int64(k) > most {
		return 0, fmt.Errorf("%v: a block must have between 1 and %d source symbols, not %d", o.ID, most, k)
	}
	return k, nil
}
