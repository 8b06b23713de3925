package benchmarks

import (
	"math"
	"testing"
)

func TestLossModelMeetsItsRateAndBurstLength(t *testing.T) {
	const loss = 0.05
	for burst, wantRun := range map[int]float64{1: 1 / (1 - loss), 10: 10, 50: 50} {
		m, again, other := newLossModel(loss, burst, 1, 1), newLossModel(loss, burst, 1, 1), newLossModel(loss, burst, 1, 2)
		runs := 0.0
		for range 2_000_000 {
			if before := m.bad; m.drop() && !before {
				runs++
			}
			again.drop()
			other.drop()
		}
		share, run := float64(m.lost)/float64(m.seen), float64(m.lost)/runs
		if math.Abs(share/loss-1) > 0.1 || math.Abs(run/wantRun-1) > 0.1 || again.lost != m.lost || other.lost == m.lost {
			t.Errorf("burst %d: loss %v in runs of %v; %d, %d and %d lost", burst, share, run, m.lost, again.lost, other.lost)
		}
	}
}
