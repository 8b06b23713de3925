package mb2

import (
	"encoding/binary"
	"slices"
	"time"

	"example.com/flutecast/bmsc/internal/store"
	"example.com/flutecast/internal/diameter"
)

// The codings of TS 29.061 17.7 and 20.5a.

const (
	day = 24 * time.Hour
	// MaxLifetime is the longest MBMS-Session-Duration.
	MaxLifetime = 18 * day

	tmgiLength, flowLength, codeLength, cellLength = 6, 2, 2, 7
)

func number(b []byte) (n uint64) {
	for _, octet := range b {
		n = n<<8 | uint64(octet)
	}
	return n
}

func octets(n uint64, length int) []byte { return binary.BigEndian.AppendUint64(nil, n)[8-length:] }

func encodeTMGI(t store.TMGI) diameter.AVP { return tmgiAVP.Bytes(octets(uint64(t), tmgiLength)) }

func encodeID(id store.BearerID) []diameter.AVP {
	return []diameter.AVP{encodeTMGI(id.TMGI), flowIdentifier.Bytes(octets(uint64(id.Flow), flowLength))}
}

// encodeDuration gives 17 bits of seconds and 7 of days. It never gives zero, which means no end.
func encodeDuration(d time.Duration) diameter.AVP {
	d = max(d, time.Second)
	return sessionDuration.Bytes(octets(uint64(d%day/time.Second)<<7|uint64(d/day), 3))
}

func decodeTMGIs(f diameter.Fields) (list []store.TMGI) {
	for _, value := range f.All(tmgiAVP) {
		if f.Sized(tmgiAVP, value, tmgiLength) {
			list = append(list, store.TMGI(number(value)))
		}
	}
	return list
}

// decodeFixed returns nil if the attribute is absent.
func decodeFixed[T ~uint16 | ~uint64](f diameter.Fields, a diameter.Attribute, length int) *T {
	if value := f.Bytes(a); f.Has(a) && f.Sized(a, value, length) {
		return new(T(number(value)))
	}
	return nil
}

// decodeList reads a count less one, and then that many items. It sorts them.
func decodeList[T uint16 | uint64](f diameter.Fields, a diameter.Attribute, countLength, itemLength int) (items []T) {
	if !f.Has(a) {
		return nil
	}
	value := f.Bytes(a)
	if len(value) < countLength || len(value)-countLength != (int(number(value[:countLength]))+1)*itemLength {
		f.Invalid(a, value)
		return nil
	}
	for item := range slices.Chunk(value[countLength:], itemLength) {
		items = append(items, T(number(item)))
	}
	slices.Sort(items)
	return items
}

// decodeArea returns nil if there is none. Service areas cover the cells that come with them (5.3.2).
func decodeArea(f diameter.Fields) *store.Area {
	switch codes, cells := decodeList[uint16](f, serviceArea, 1, codeLength), decodeList[uint64](f, cellList, 2, cellLength); {
	case codes != nil:
		return &store.Area{Codes: codes}
	case cells != nil:
		return &store.Area{Cells: cells}
	}
	return nil
}

func overlap(a, b store.Area) bool { return intersect(a.Codes, b.Codes) || intersect(a.Cells, b.Cells) }

func intersect[T uint16 | uint64](a, sorted []T) bool {
	return slices.ContainsFunc(a, func(item T) bool {
		_, found := slices.BinarySearch(sorted, item)
		return found
	})
}
