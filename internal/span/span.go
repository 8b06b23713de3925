// Package span keeps sets of byte ranges.
package span

import (
	"cmp"
	"encoding/binary"
	"errors"
	"math"
	"slices"
	"sort"
)

// Span is the bytes from From up to, but not including, To.
type Span struct{ From, To int64 }

// Set is spans in rising order, of which none is empty and no two touch.
type Set []Span

// All returns the set of a whole file.
func All(size int64) Set { return Set(nil).Add(0, size) }

// Add adds a span that starts no earlier than the set's last does.
func (s Set) Add(from, to int64) Set {
	switch last := len(s) - 1; {
	case from >= to:
	case last >= 0 && from <= s[last].To:
		s[last].To = max(s[last].To, to)
	default:
		s = append(s, Span{from, to})
	}
	return s
}

// Union returns what is in either set.
func (s Set) Union(other Set) (both Set) {
	all := slices.Concat(s, other)
	slices.SortFunc(all, func(a, b Span) int { return cmp.Compare(a.From, b.From) })
	both = all[:0]
	for _, next := range all {
		both = both.Add(next.From, next.To)
	}
	return both
}

// Coarsen fills the smaller gaps, in place, until at most so many spans are left.
func (s Set) Coarsen(most int) Set {
	for gap := int64(1); len(s) > max(most, 1); gap = 2*gap + 1 {
		kept := s[:1]
		for _, next := range s[1:] {
			if last := &kept[len(kept)-1]; next.From-last.To <= gap {
				last.To = next.To
			} else {
				kept = append(kept, next)
			}
		}
		s = kept
	}
	return s
}

// After returns the spans that end after an offset.
func (s Set) After(offset int64) Set {
	return s[sort.Search(len(s), func(i int) bool { return s[i].To > offset }):]
}

// Covers reports whether all of a span is in the set.
func (s Set) Covers(from, to int64) bool {
	s = s.After(from)
	return len(s) > 0 && s[0].From <= from && s[0].To >= to
}

// Append encodes the set: for each span, the gap before it and its length, as varints.
func (s Set) Append(b []byte) []byte {
	var end int64
	for _, next := range s {
		b = binary.AppendUvarint(binary.AppendUvarint(b, uint64(next.From-end)), uint64(next.To-next.From))
		end = next.To
	}
	return b
}

var errSet = errors.New("not a well-formed list of byte ranges")

// Parse reads what Append wrote. The set takes up to eight times the memory of b.
func Parse(b []byte) (s Set, err error) {
	for end := int64(0); len(b) > 0; {
		var edges [2]int64
		for i := range edges {
			step, n := binary.Uvarint(b)
			if n <= 0 || step > uint64(math.MaxInt64-end) {
				return nil, errSet
			}
			b, end = b[n:], end+int64(step)
			edges[i] = end
		}
		s = s.Add(edges[0], edges[1])
	}
	return s, nil
}
