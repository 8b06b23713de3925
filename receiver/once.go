package receiver

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/repairwire"
)

const (
	// DefaultSilence is how long a sender may give no sign of life before [Config.Once] takes it for dead.
	DefaultSilence = 15 * time.Second

	maxWatched = 64
)

// ending watches for the end of a transfer, for Config.Once.
type ending struct {
	silence   time.Duration
	origins   []*origin
	strangers []*flute.Session // heard, but perhaps never described
}

func (e *ending) watch(g *origin) {
	if e != nil {
		e.origins = append(e.origins[max(len(e.origins)-maxOrigins, 0):], g)
	}
}

func (e *ending) hear(s *flute.Session) {
	if e != nil {
		e.strangers = append(e.strangers[max(len(e.strangers)-maxWatched, 0):], s)
	}
}

// last returns the sender that was heard last, or nil. One that was started again so takes over from the first.
func (e *ending) last() (last *origin) {
	heard := func(g *origin) (at time.Time) {
		if s := g.link.Session(); s != nil {
			at = s.LastHeard
		}
		return at
	}
	for _, g := range e.origins {
		if g.link.Started() && (last == nil || !heard(g).Before(heard(last))) {
			last = g
		}
	}
	return last
}

// over reports whether nothing more is to be waited for.
func (e *ending) over(now time.Time) bool {
	last := e.last()
	if last == nil { // the last packets of a transfer may have come without its FDT
		data := slices.DeleteFunc(slices.Clone(e.strangers), func(s *flute.Session) bool { return s.LastData.IsZero() || s.Packets <= 2 })
		return len(data) > 0 && !slices.ContainsFunc(data, func(s *flute.Session) bool { return !s.Closed && now.Sub(s.LastHeard) < e.silence })
	}
	return !slices.ContainsFunc(e.origins, func(g *origin) bool {
		// An earlier run of a sender that has now brought everything is not waited for.
		return g.link.Started() && !g.over(e.silence) && (!last.complete() || g.link.Sending(repairwire.QuietAfter))
	})
}

// complete reports whether a session has brought all its files, and has been told so.
func (g *origin) complete() bool {
	total := g.link.Total()
	return total > 0 && g.transfer.Tally().Delivered >= total && len(g.objects) == 0 && g.link.Reported()
}

// over reports whether a session has given all that it has, or all that it will.
func (g *origin) over(silence time.Duration) bool {
	if g.stream != nil {
		return g.stream.over()
	}
	if g.complete() {
		return true
	}
	if !g.link.Ended(silence) || g.link.Reporting() { // the last report may be what ended it
		return false
	}
	over := true
	for o := range g.objects {
		o.repair.Soon(g.link)
		over = over && o.phase == receiving && !o.comparing && (!o.repair.UnderWay() || o.repair.Failing())
	}
	return over
}

// verdict returns nil if the last sender's files are all delivered, and it has been told.
func (e *ending) verdict(orphans int) error {
	g := e.last()
	if g == nil {
		return errors.New("no file was described: the transfer was over, or had not begun")
	}
	if g.stream != nil {
		return g.stream.verdict()
	}
	tally, total, session := g.transfer.Tally(), g.link.Total(), g.link.Session()
	switch {
	case total > 0 && tally.Delivered < total:
		return fmt.Errorf("only %d of the sender's %d files arrived", tally.Delivered, total)
	case tally.Failed > 0 || total == 0 && orphans > 0:
		return fmt.Errorf("%d of the sender's files were not delivered", tally.Failed+orphans)
	case total > 0:
	case session == nil || !session.Closed:
		return errors.New("the sender did not close its session, and does not say how many files it has, so some may be missing")
	case !g.link.ListedAll() && uint64(tally.Delivered) < tally.LastTOI:
		return fmt.Errorf("only %d files arrived, and the sender has numbered %d", tally.Delivered, tally.LastTOI)
	}
	if err := g.link.Unreported(); err != nil {
		return fmt.Errorf("every file arrived, but the sender was not told: %w", err)
	}
	return nil
}
