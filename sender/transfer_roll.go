package sender

import (
	"context"
	"errors"
	"time"
)

const (
	// Receivers of releases without a roll call never answer, so the wait for them is short.
	rollPatience = time.Second
	// Under WaitForAll the roll is over when no answer has come for rollSettles, and has failed if none comes in rollEmpty.
	rollSettles = 500 * time.Millisecond
	rollEmpty   = 3 * time.Second
)

var errNobody = errors.New("no receiver answered the roll: is recv running, on this network and group, and does UDP get back to this machine?")

// callRoll returns when sending should start.
func (t *transfer) callRoll(ctx context.Context) error {
	want := t.cfg.WaitFor
	if want == 0 {
		return nil
	}
	timer := time.NewTimer(0)
	for answered := -1; ; {
		if n := t.tally.Counts().Enrolled; want > 0 && n >= want {
			return nil
		} else if n != answered {
			answered = n
			timer.Reset(rollWait(want, n))
		}
		select {
		case <-t.tally.Changed():
		case <-ctx.Done():
			return nil
		case <-timer.C:
			if want == WaitForAll && answered == 0 {
				return errNobody
			}
			if want > 0 {
				t.log.Info("not all have answered the roll, so the rate stays at or under 100 Mbit/s until they do", "answered", answered, "of", want)
			}
			return nil
		}
	}
}

func rollWait(want, answered int) time.Duration {
	switch {
	case want != WaitForAll:
		return rollPatience
	case answered == 0:
		return rollEmpty
	}
	return rollSettles
}
