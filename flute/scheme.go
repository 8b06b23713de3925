package flute

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"

	"example.com/flutecast/fec"
)

var (
	errShortPayloadID = errors.New("flute: packet ends inside its FEC payload ID")
	errShortFTI       = errors.New("flute: EXT_FTI is too short for its FEC scheme")
)

// esiBits returns the width of the ESI in a one-word FEC payload ID.
func esiBits(id fec.EncodingID) int {
	switch id {
	case fec.ReedSolomon:
		return 8
	case fec.RaptorQ:
		return 24
	default:
		return 16
	}
}

func payloadIDLength(id fec.EncodingID) int {
	if id == fec.SmallBlock {
		return 8
	}
	return 4
}

// AppendPayloadID appends the FEC payload ID of a symbol in a block of k source symbols.
func AppendPayloadID(b []byte, id fec.EncodingID, sbn, esi, k int) []byte {
	if id == fec.SmallBlock {
		return binary.BigEndian.AppendUint64(b, uint64(sbn)<<32|uint64(k)<<16|uint64(esi))
	}
	return binary.BigEndian.AppendUint32(b, uint32(sbn)<<esiBits(id)|uint32(esi))
}

// ParsePayloadID reads the FEC payload ID at the start of b, and returns what follows.
func ParsePayloadID(b []byte, id fec.EncodingID) (sbn, esi int, symbols []byte, err error) {
	if len(b) < payloadIDLength(id) {
		return 0, 0, nil, errShortPayloadID
	}
	word := binary.BigEndian.Uint32(b)
	if id == fec.SmallBlock {
		return int(min(word, math.MaxInt32)), int(binary.BigEndian.Uint16(b[6:])), b[8:], nil
	}
	bits := esiBits(id)
	return int(word >> bits), int(word & (1<<bits - 1)), b[4:], nil
}

// appendFTI appends the content of EXT_FTI for the schemes that protect our FDTs.
func appendFTI(b []byte, o fec.OTI) []byte {
	b = appendUintBE(b, uint64(o.TransferLength), 6)
	if o.ID == fec.ReedSolomon {
		return append(appendUintBE(b, uint64(o.SymbolLength), 2), byte(o.MaxBlockLength), byte(o.MaxSymbols))
	}
	if o.ID == fec.SmallBlock {
		return appendUintBE(appendUintBE(b, uint64(o.SymbolLength), 4), uint64(o.MaxBlockLength)<<16|uint64(o.MaxSymbols), 4)
	}
	return appendUintBE(appendUintBE(b, uint64(o.SymbolLength), 4), uint64(o.MaxBlockLength), 4)
}

// parseFTI reads the content of EXT_FTI. It does not validate the values.
func parseFTI(b []byte, id fec.EncodingID) (fec.OTI, error) {
	o := fec.OTI{ID: id}
	if len(b) < 10 || len(b) < 14 && id != fec.ReedSolomon {
		return o, errShortFTI
	}
	field := func(from, to int) int { return int(min(uintBE(b[from:to]), math.MaxInt32)) }
	o.TransferLength = int64(uintBE(b[:6]))
	switch id {
	case fec.NoCode:
		o.SymbolLength, o.MaxBlockLength = field(8, 10), field(10, 14)
	case fec.Raptor:
		o.SymbolLength = field(8, 10)
		setSchemeInfo(&o, b[10:14])
	case fec.ReedSolomon:
		o.SymbolLength, o.MaxBlockLength, o.MaxSymbols = field(6, 8), field(8, 9), field(9, 10)
	case fec.RaptorQ:
		o.TransferLength, o.SymbolLength = int64(uintBE(b[:5])), field(6, 8)
		setSchemeInfo(&o, b[8:12])
	case fec.SmallBlock:
		o.SymbolLength, o.MaxBlockLength, o.MaxSymbols = field(8, 10), field(10, 12), field(12, 14)
		return o, checkInstanceID(uint64(field(6, 8)))
	}
	return o, nil
}

// checkInstanceID admits the one instance of FEC encoding ID 129 that is Reed-Solomon.
func checkInstanceID(instance uint64) error {
	if instance != 0 {
		return fmt.Errorf("%w: instance %d of FEC encoding ID 129", fec.ErrUnsupported, instance)
	}
	return nil
}

// setSchemeInfo reads Z, N and Al (RFC 5053 section 3.2.3, RFC 6330 section 3.3.3).
func setSchemeInfo(o *fec.OTI, b []byte) {
	split := 2
	if o.ID == fec.RaptorQ {
		split = 1
	}
	o.Blocks, o.SubBlocks, o.Alignment = int(uintBE(b[:split])), int(uintBE(b[split:3])), int(b[3])
}

func schemeInfo(o fec.OTI) []byte {
	if o.ID == fec.RaptorQ {
		return []byte{byte(o.Blocks), byte(o.SubBlocks >> 8), byte(o.SubBlocks), byte(o.Alignment)}
	}
	return []byte{byte(o.Blocks >> 8), byte(o.Blocks), byte(o.SubBlocks), byte(o.Alignment)}
}

// sameLayout reports whether two valid descriptions cut an object into the same symbols.
func sameLayout(a, b fec.OTI) bool {
	return a.ID == b.ID && a.TransferLength == b.TransferLength && a.SymbolLength == b.SymbolLength &&
		a.Partition().Blocks() == b.Partition().Blocks() && max(a.SubBlocks, 1) == max(b.SubBlocks, 1)
}

// layout checks received symbols against an object's shape.
type layout struct {
	oti    fec.OTI
	part   fec.Partition
	maxESI int
}

func newLayout(o fec.OTI) layout { return layout{o, o.Partition(), o.MaxESI()} }

// fit returns the symbols in data, or false if they cannot belong at that place.
// They are whole, except that the object's last source symbol may lack its padding.
func (l *layout) fit(sbn, esi int, data []byte) ([]byte, bool) {
	if sbn >= l.part.Blocks() || esi > l.maxESI {
		return nil, false
	}
	e, k := l.oti.SymbolLength, l.part.K(sbn)
	if len(data) == e {
		return data, esi < k || l.oti.ID != fec.NoCode
	}
	last := esi + (len(data)-1)/e
	if last > l.maxESI || last >= k && l.oti.ID == fec.NoCode {
		return nil, false
	}
	if len(data)%e == 0 {
		return data, true
	}
	if sbn != l.part.Blocks()-1 || last != k-1 {
		return nil, false
	}
	// Sub-blocks can spread the padding over several symbols; the last has at most a symbol of it.
	return data, (l.part.First(sbn)+int64(esi))*int64(e)+int64(len(data)) >= l.oti.TransferLength
}
