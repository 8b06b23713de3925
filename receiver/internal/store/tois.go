package store

import (
	"cmp"
	"maps"
	"math"
	"math/bits"
	"slices"

	"example.com/flutecast/internal/span"
)

// maxSpans keeps a list of TOIs short enough for any server's URLs.
const maxSpans = 256

// toiSet has a bit for each TOI.
type toiSet map[uint64]uint64

// add reports whether the TOI is new.
func (s *toiSet) add(toi uint64) bool {
	word, bit := toi/64, uint64(1)<<(toi%64)
	if (*s)[word]&bit != 0 {
		return false
	}
	if *s == nil {
		*s = toiSet{}
	}
	(*s)[word] |= bit
	return true
}

// spans returns the longest runs of the set.
func (s toiSet) spans() (all span.Set) {
	for _, word := range slices.Sorted(maps.Keys(s)) {
		for set := s[word]; set != 0 && word < math.MaxInt64/64; {
			first := bits.TrailingZeros64(set)
			end := first + bits.TrailingZeros64(^(set >> first))
			all, set = all.Add(int64(word*64)+int64(first), int64(word*64)+int64(end)), set>>end<<end
		}
	}
	if len(all) <= maxSpans {
		return all
	}
	slices.SortFunc(all, func(a, b span.Span) int { return cmp.Compare(b.To-b.From, a.To-a.From) })
	return all[:maxSpans].Union(nil)
}
