package sender

import (
	"context"
	"errors"
	"fmt"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/sender/internal/session"
	"example.com/flutecast/sender/internal/tally"
)

const (
	defaultTimeout = 30 * time.Second
	defaultLinger  = 10 * time.Second
)

func (t *transfer) patience() time.Duration {
	switch {
	case t.Patience < 0:
		return 1<<63 - 1
	case t.Patience > 0:
		return t.Patience
	case t.cfg.WaitFor != 0:
		return defaultTimeout
	}
	return defaultLinger
}

// closesEarly reports whether the session is closed halfway through the lingering.
// Other receivers may start repair only at the close-session flag (TS 26.346 clause
// 9.3.2), so under the settings that are meant for them the service must outlast it.
func (t *transfer) closesEarly() bool {
	return t.service != nil && t.cfg.WaitFor == 0 && session.ForOthers(t.cfg.FEC)
}

// activity changes while receivers are making progress. Multicast repair counts in full, since it has a budget.
func (t *transfer) activity() uint64 {
	s, storing := t.Stats(), uint64(0)
	if t.steering != nil {
		storing = t.steering.Progress()
	}
	return storing + t.writing.Load() + t.service.repair.Progress() + uint64(s.RepairBytes+s.PayloadBytes) + t.tally.Counts().Confirmations
}

// standing returns how many of the receivers that count have everything, and how many must.
func (t *transfer) standing(n tally.Counts) (complete, want int) {
	if t.cfg.WaitFor == WaitForAll {
		return n.EnrolledComplete, max(n.Enrolled, 1)
	}
	return n.Complete, t.cfg.WaitFor
}

func (t *transfer) enough() bool {
	complete, want := t.standing(t.tally.Counts())
	return want > 0 && complete >= want
}

// refused reports whether every receiver has had its say on every file, and no others are waited for.
func (t *transfer) refused() bool {
	n := t.tally.Counts()
	_, want := t.standing(n)
	return want > 0 && n.Known >= want && n.Settled == n.Known
}

// progress is activity, but for a carousel that only goes round for receivers that cannot take
// its files. That counts for one more round, in which they may be trying again unseen.
func (t *transfer) progress() (activity uint64, sending bool) {
	if t.Rounds == flute.Forever {
		s := t.Stats()
		if sent := s.PayloadBytes + s.RepairBytes; !t.refused() {
			t.usefulBytes = sent
		} else if sent-t.usefulBytes >= t.inputs.Bytes {
			return t.service.repair.Progress() + t.tally.Counts().Confirmations, false
		}
	}
	return t.activity(), t.session.Pending() > 0
}

// linger returns when enough receivers have everything, or all is sent and nobody has needed anything for a while.
func (t *transfer) linger(ctx context.Context) error {
	ticker := time.NewTicker(50 * time.Millisecond)
	defer ticker.Stop()
	var last uint64
	patience := t.patience()
	if t.closesEarly() {
		patience /= 2
	}
	for activeAt := time.Now(); !t.enough(); {
		if activity, sending := t.progress(); activity != last || sending || t.session.Err() != nil {
			last, activeAt = activity, time.Now()
		} else if time.Since(activeAt) >= patience {
			return nil
		}
		select {
		case <-ticker.C:
		case <-t.tally.Changed():
		case <-t.service.stopped:
			return t.service.err
		case <-ctx.Done():
			return nil
		}
	}
	return nil
}

// shortfall says who and what is missing, or nil if enough receivers have everything.
func (t *transfer) shortfall() error {
	n := t.tally.Counts()
	complete, want := t.standing(n)
	if complete >= want {
		return nil
	}
	text := fmt.Sprintf("only %d of %d receivers confirmed every file", complete, want)
	if n.Failing > 0 {
		text += fmt.Sprintf("; %d said why not", n.Failing)
	}
	if silent := want - n.Known; silent > 0 {
		var names []string
		for _, location := range t.session.Locations {
			if names = append(names, location); len(names) == mostNamed {
				break
			}
		}
		text += fmt.Sprintf("; %d never reported, and may be missing %s", silent, some(names, n.Files))
	}
	return errors.New(text)
}
