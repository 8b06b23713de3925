package pace

import (
	"testing"
	"time"
)

func TestCourtesyIsConstantToAReaderAndRareToAHog(t *testing.T) {
	const bursts, work = 10000, 100 * time.Microsecond
	run := func(turn time.Duration) (yields int, share float64) {
		var c Courtesy
		start := time.Now()
		now := start
		for range bursts {
			c.giveWay(func() time.Time { return now }, func() { yields, now = yields+1, now.Add(turn) })
			now = now.Add(work)
		}
		return yields, float64(time.Duration(yields)*turn) / float64(now.Sub(start))
	}
	if yields, _ := run(30 * time.Microsecond); yields != bursts {
		t.Errorf("a reader was let in after %d of %d bursts", yields, bursts)
	}
	if _, share := run(4 * time.Millisecond); share > 0.17 {
		t.Errorf("a busy program was given %.0f%% of the time", 100*share)
	}
}
