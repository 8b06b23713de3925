package store

import (
	"math/rand/v2"
	"testing"
)

func TestSpansNameOnlyTOIsOfTheSet(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for _, gapEvery := range []int{2, 50, 1000, 1 << 30} {
		var set toiSet
		in := map[int64]bool{}
		for toi := range int64(5000) {
			if in[toi] = rng.IntN(gapEvery) > 0; in[toi] && (!set.add(uint64(toi)) || set.add(uint64(toi))) {
				t.Fatalf("TOI %d was not new exactly once", toi)
			}
		}
		set.add(1<<64 - 1)
		spans := set.spans()
		if len(spans) > maxSpans {
			t.Errorf("%d spans", len(spans))
		}
		for toi := range int64(5100) {
			if named := spans.Covers(toi, toi+1); named && !in[toi] || !named && in[toi] && gapEvery > 2 {
				t.Fatalf("with a gap in %d, TOI %d is named: %t", gapEvery, toi, named)
			}
		}
	}
}
