package backchannel

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/receiver/internal/assemble"
	"example.com/flutecast/receiver/internal/fetch"
)

const (
	// drainTime lets packets that are already on their way arrive.
	drainTime = 3 * time.Millisecond
	maxDrains = 100

	firstRetry   = 250 * time.Millisecond
	longestRetry = 15 * time.Second
	failingAfter = 3 // failures in a row
	// A server may deny a file only for the moment, so it is asked again for a quarter of an hour.
	maxDenials = 12
	maxSpoils  = 3

	maxFailedBlocks = 1024 // listed for one file
)

// Target is the unfinished file that a [Repair] serves.
type Target interface {
	// Receiving reports whether it still wants symbols.
	Receiving() bool
	// Busy reports whether it has no use for them just now.
	Busy() bool
	// Prepare fills the gaps that need no repair, and calls then, in this turn or a later one.
	Prepare(l *Link, then func())
	// Links returns the sessions that offered it, the likeliest to answer first.
	Links() []*Link
	// Fetched takes symbols that came by unicast, and hold size bytes of the file. It returns how many were new.
	Fetched(sbn, esi int, data []byte, size int64) (int, error)
	// Stalled says that repair keeps failing, or that no link is left to ask.
	Stalled()
}

type stage uint8

const (
	notDue stage = iota
	due
	fetching
	resting // until the next try
)

// Repair fills one file's gaps. It goes: due, back-off, a request for multicast
// repair where the sender offers that, and unicast for what is left.
type Repair struct {
	agent  *Agent
	target Target
	file   *flute.File
	path   string
	asm    *assemble.Assembly

	stage    stage
	link     *Link
	asks     int
	failures int // in a row, of any kind
	denials  int // of those, answers that the file is not to be had
	givenUp  bool
	rests    int // numbers the timers, of which only the last counts
	err      error
	stop     context.CancelFunc

	// After a wrong digest: the sources that may be to blame are shunned.
	spoils      int
	unicastOnly bool
	used, avoid []string

	failed []assemble.Gap // before any repair, for statistical reports
}

// Repair returns the repair of a file, which is not yet due.
func (a *Agent) Repair(target Target, file *flute.File, path string, asm *assemble.Assembly) Repair {
	return Repair{agent: a, target: target, file: file, path: path, asm: asm}
}

// UnicastOnly reports whether multicast is not to be trusted for this file.
func (r *Repair) UnicastOnly() bool { return r.unicastOnly }

// UnderWay reports whether a request is running or planned.
func (r *Repair) UnderWay() bool { return r.stage != notDue }

// Failing reports whether the last few tries have all failed.
func (r *Repair) Failing() bool { return r.givenUp || r.failures >= failingAfter }

// Err returns the last failure.
func (r *Repair) Err() error { return r.err }

// Cancel ends a download that is running.
func (r *Repair) Cancel() {
	if r.stop != nil {
		r.stop()
	}
}

// GiveUp makes no more requests until Revive.
func (r *Repair) GiveUp() { r.givenUp = true }

// Revive is for a file that is offered anew: that sender may do what earlier ones could not.
func (r *Repair) Revive() {
	if r.failures == 0 && !r.givenUp {
		return
	}
	if r.givenUp {
		r.spoils = 0
	}
	r.failures, r.denials, r.asks, r.givenUp = 0, 0, 0, false
	if r.stage == resting {
		r.stage = notDue
	}
}

func (r *Repair) possible(l *Link) bool {
	a := r.agent
	return a.online() && a.loop.Running() && l.hopeful() && !l.cancelled && !r.givenUp && (l.servers.Base != "" || r.otherSources(l))
}

func (r *Repair) otherSources(l *Link) bool {
	other := func(u string) bool { return l.servers.Base == "" || !strings.HasPrefix(u, l.servers.Base) }
	return len(r.agent.cfg.RepairURLs) > 0 || slices.ContainsFunc(l.servers.Repair, other) ||
		slices.ContainsFunc(r.file.Alternates[0], other) || slices.ContainsFunc(r.file.Alternates[1], other)
}

// Soon says that a session's multicast has brought what it will of the file.
func (r *Repair) Soon(l *Link) {
	if r.target.Receiving() && r.stage == notDue && r.possible(l) && !r.file.Unhashed() {
		r.stage, r.link = due, l
		r.rests++
		r.target.Prepare(l, func() {
			l.due = append(l.due, r)
			l.backOff()
		})
	}
}

func (r *Repair) retryLater(wait time.Duration) {
	r.stage = resting
	r.rests++
	rest := r.rests
	r.agent.loop.After(wait, func() {
		if r.rests != rest {
			return
		}
		r.stage = notDue
		// Each try goes to another of the sessions that offered the file.
		links := r.target.Links()
		for i := range links {
			r.Soon(links[(r.failures+r.spoils+i)%len(links)])
		}
		if r.stage == notDue {
			r.unicastOnly = false
			r.target.Stalled()
		}
	})
}

// fail keeps trying, ever more slowly, unless that cannot help.
func (r *Repair) fail(err error) {
	if r.failures++; r.err == nil {
		r.agent.log.Warn("repair failed", "path", r.path, "error", err)
	}
	r.err = err
	wait := min(firstRetry<<min(r.failures-1, 8), longestRetry)
	gone, links := errors.Is(err, fetch.ErrGone), r.target.Links()
	if gone || errors.Is(err, fetch.ErrRefused) || errors.Is(err, fetch.ErrNoServer) {
		if r.failures >= len(links) && len(r.avoid) == 0 {
			wait = firstRetry << r.denials
			r.denials++
			r.givenUp, r.unicastOnly = !gone || r.denials > maxDenials, false
		}
		r.avoid = nil // nothing else is left, and the fault may have been multicast's
	}
	elsewhere := func(l *Link) bool { return r.possible(l) && (l != r.link || r.otherSources(l)) }
	if r.Failing() && r.link.Awaited() && !slices.ContainsFunc(links, elsewhere) {
		r.stage, r.unicastOnly = resting, false
		r.rests++
		r.link.parked = append(r.link.parked, r)
	} else {
		r.retryLater(wait)
	}
	if r.Failing() {
		r.target.Stalled()
	}
}

// unpark tries again the files that waited for the sender to answer. One request has so stood in for them all.
func (l *Link) unpark() {
	for _, r := range l.parked {
		if r.stage == resting {
			r.retryLater(0)
		}
	}
	l.parked = nil
}

// Spoiled says that the file came out wrong and starts again. Forged or damaged
// packets would spoil it again, so it is fetched by unicast. Spoiled reports whether it can be.
func (r *Repair) Spoiled(anyByMulticast bool) bool {
	r.Cancel()
	if r.spoils++; r.unicastOnly || len(r.used) > 0 && !anyByMulticast {
		r.avoid = append(r.avoid, r.used...)
	}
	r.used = nil
	r.unicastOnly = r.spoils <= maxSpoils && slices.ContainsFunc(r.target.Links(), r.possible)
	if !r.unicastOnly {
		r.GiveUp()
	} else if r.stage == notDue {
		r.retryLater(0)
	}
	return r.unicastOnly
}

// FailedBlocks returns what was missing before any repair, if a report is to tell that.
func (r *Repair) FailedBlocks() []assemble.Gap {
	wanted := func(l *Link) bool { return l.procedures.ReportType == repair.StaRAll }
	if r.failed != nil || !r.target.Receiving() || !slices.ContainsFunc(r.target.Links(), wanted) {
		return r.failed
	}
	gaps, _ := r.asm.Gaps(maxFailedBlocks) // a report can do without them
	return gaps
}

// BlocksRepaired returns what FailedBlocks was when repair began, or nil if it never did.
func (r *Repair) BlocksRepaired() []assemble.Gap { return r.failed }
