package span

import (
	"math/rand/v2"
	"slices"
	"testing"
)

const universe = 200

func randomSet(rng *rand.Rand) (s Set, has [universe]bool) {
	for at := rng.Int64N(9); at < universe-9; at += rng.Int64N(20) {
		end := at + rng.Int64N(9)
		s = s.Add(at, end)
		for i := at; i < end; i++ {
			has[i] = true
		}
	}
	return s, has
}

func TestSetsAgreeWithBitmaps(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		a, inA := randomSet(rng)
		b, inB := randomSet(rng)
		both := a.Union(b)
		coarse := slices.Clone(both).Coarsen(3)
		for i := range int64(universe) {
			if want := inA[i] || inB[i]; both.Covers(i, i+1) != want || want && !coarse.Covers(i, i+1) {
				t.Fatalf("byte %d of %v and %v: %v, %v", i, a, b, both, coarse)
			}
		}
		if again, err := Parse(both.Append(nil)); err != nil || !slices.Equal(again, both) || len(coarse) > 3 {
			t.Fatalf("%v is read as %v, %v, and coarsens to %v", both, again, err, coarse)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(Set{{1, 2}, {1 << 40, 1<<63 - 1}}.Append([]byte{0, 1}))
	f.Fuzz(func(t *testing.T, b []byte) {
		s, _ := Parse(b)
		for i, next := range s {
			if next.From < 0 || next.To <= next.From || i > 0 && next.From <= s[i-1].To {
				t.Fatal(s)
			}
		}
	})
}
