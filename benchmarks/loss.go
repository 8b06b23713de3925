package benchmarks

import "math/rand/v2"

// A lossModel is a Gilbert channel: it loses every packet in its bad state, and
// none in its good one.
type lossModel struct {
	rng                  *rand.Rand
	afterGood, afterLost float64 // the chance of a loss
	bad                  bool
	seen, lost           int64
}

func newLossModel(loss float64, burst int, seed, receiver uint64) *lossModel {
	m := &lossModel{rng: rand.New(rand.NewPCG(seed, receiver)), afterGood: loss, afterLost: loss}
	if burst > 1 {
		m.afterLost = 1 - 1/float64(burst)
		m.afterGood = loss / (1 - loss) / float64(burst)
	}
	return m
}

func (m *lossModel) drop() bool {
	chance := m.afterGood
	if m.bad {
		chance = m.afterLost
	}
	m.seen++
	if m.bad = m.rng.Float64() < chance; m.bad {
		m.lost++
	}
	return m.bad
}
