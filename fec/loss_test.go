package fec_test

import (
	"math"
	"testing"

	"example.com/flutecast/fec"
)

// shortfall returns the probability that under k of n symbols arrive, by
// following the distribution one symbol at a time.
func shortfall(k, n int, loss float64) (sum float64) {
	arrived := make([]float64, k)
	arrived[0] = 1
	for range n {
		for i := k - 1; i > 0; i-- {
			arrived[i] = arrived[i]*loss + arrived[i-1]*(1-loss)
		}
		arrived[0] *= loss
	}
	for _, p := range arrived {
		sum += p
	}
	return sum
}

func TestRepairForIsTheLeastThatSuffices(t *testing.T) {
	for _, k := range []int{1, 7, 200, 600} {
		for _, loss := range []float64{1e-7, 0.001, 0.05, 0.45, 0.9} {
			for _, failure := range []float64{0.7, 2e-3, 3e-12} {
				r := fec.RepairFor(fec.ReedSolomon, k, loss, failure)
				if shortfall(k, k+r, loss) > failure || r > 0 && shortfall(k, k+r-1, loss) <= failure {
					t.Errorf("k=%d, loss %g, failure %g: %d repair symbols", k, loss, failure, r)
				}
				if q, old := fec.RepairFor(fec.RaptorQ, k, loss, failure), fec.RepairFor(fec.Raptor, k, loss, failure); q < r || old < q {
					t.Errorf("k=%d, loss %g, failure %g: Reed-Solomon %d, RaptorQ %d, Raptor %d", k, loss, failure, r, q, old)
				}
			}
		}
	}
}

func TestRepairForHoldsWithTheRealDecoders(t *testing.T) {
	const trials, loss, failure = 2000, 0.1, 0.02
	var d fec.Decoder
	for _, id := range []fec.EncodingID{fec.ReedSolomon, fec.Raptor, fec.RaptorQ} {
		for _, k := range []int{4, 40} {
			n := fec.RepairFor(id, k, loss, failure)
			b, rng, failures := newBlock(t, new(fec.Encoder), fec.OTI{ID: id, SymbolLength: 1}, k, n), seeded(1), 0
			lose := func(symbols int) (lost int) {
				for range symbols {
					if rng.Float64() < loss {
						lost++
					}
				}
				return lost
			}
			for range trials {
				if b.receive(rng, lose(k), n-lose(n)).decode(&d) != nil {
					failures++
				}
			}
			if mean := trials * failure; float64(failures) > mean+3*math.Sqrt(mean) {
				t.Errorf("%v, k=%d, %d repair: %d of %d trials failed", id, k, n, failures, trials)
			}
		}
	}
}

func TestCopiesFor(t *testing.T) {
	for _, test := range []struct {
		packets       int
		loss, failure float64
		want          int
	}{
		{1, 0.05, 0.001, 3}, {1000, 0.05, 0.001, 5}, {1000, 0, 0.001, 1}, {0, 0.5, 0.001, 1}, {5, math.NaN(), math.NaN(), 1},
	} {
		if got := fec.CopiesFor(test.packets, test.loss, test.failure); got != test.want {
			t.Errorf("%+v: got %d", test, got)
		}
	}
	if fec.CopiesFor(1, 1, 0) < 1000 || fec.RepairFor(fec.RaptorQ, 10, 1, 0) < 1000 {
		t.Error("total loss gives a small answer")
	}
}
