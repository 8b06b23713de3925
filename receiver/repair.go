package receiver

import (
	"context"
	"errors"
	"net/url"
	"slices"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/repairwire"
	"example.com/flutecast/receiver/internal/assemble"
	"example.com/flutecast/receiver/internal/fetch"
)

// Repair of an object goes: due, back-off, a request for multicast repair where
// the sender offers that, and unicast for what is left.

const (
	// quietAfter is the silence that ends a transmission, where nothing better tells.
	quietAfter = 2 * time.Second
	// drainTime lets packets that are already on their way arrive.
	drainTime  = 3 * time.Millisecond
	maxDrains  = 100
	maxAsks    = 2
	askAgainAt = 256 // symbols still missing
	maxAskSize = 1 << 18
	maxAskLoss = 0.5

	firstRetry   = 250 * time.Millisecond
	longestRetry = 15 * time.Second
	maxFailures  = 40
	maxSpoils    = 3
)

type repairStage uint8

const (
	notDue repairStage = iota
	due
	fetching
	resting // until the next try
)

type repairState struct {
	stage    repairStage
	origin   *origin
	asks     int
	failures int
	rests    int // numbers the timers, of which only the last counts
	err      error
	stop     context.CancelFunc

	// After a wrong digest: the sources that may be to blame are shunned.
	spoils      int
	unicastOnly bool
	used, avoid []string

	failed []assemble.Gap // before any repair, for statistical reports
}

func (s *repairState) cancel() {
	if s.stop != nil {
		s.stop()
	}
}

// revive is for a file that is offered anew: that sender may do what earlier ones could not.
func (s *repairState) revive() {
	if s.failures == 0 {
		return
	}
	if s.failures >= maxFailures {
		s.spoils = 0
	}
	s.failures, s.asks = 0, 0
	if s.stage == resting {
		s.stage = notDue
	}
}

func (r *Receiver) canRepair(o *object, g *origin) bool {
	return r.online() && r.state == running && !g.closed && o.repair.failures < maxFailures &&
		(g.servers.Base != "" || len(g.servers.Repair)+len(o.file.Alternates[0])+len(o.file.Alternates[1])+len(r.cfg.RepairURLs) > 0)
}

// repairSoon says that multicast has brought what it will of an object.
func (r *Receiver) repairSoon(o *object, g *origin) {
	if o.phase == receiving && o.repair.stage == notDue && r.canRepair(o, g) {
		r.makeDue(o, g)
	}
}

func (r *Receiver) makeDue(o *object, g *origin) {
	o.repair.stage, o.repair.origin = due, g
	o.repair.rests++
	g.due = append(g.due, o)
	r.backOff(g)
}

func (r *Receiver) backOff(g *origin) {
	if !g.asking && len(g.due) > 0 {
		g.asking = true
		wait := repair.Backoff(g.procedures.RepairOffset, g.procedures.RepairWindow, nil)
		r.afterDrain(wait, maxDrains, func() { r.ask(g) })
	}
}

// afterDrain calls f after a wait, and once the packets that have come are counted.
func (r *Receiver) afterDrain(wait time.Duration, tries int, f func()) {
	r.after(max(wait, drainTime), func() {
		if tries > 0 && r.lagging() {
			r.afterDrain(0, tries-1, f)
			return
		}
		f()
	})
}

// repairWhenQuiet stands in for the close-object flag, which may be lost or never sent.
func (r *Receiver) repairWhenQuiet(g *origin) {
	if g.session == nil || len(g.objects) == 0 || r.now.Sub(g.sweptAt) < quietAfter {
		return
	}
	last := g.lastData()
	if g.catalog.admittedAt.After(last) {
		last = g.catalog.admittedAt
	}
	// A catalog knows better which files are still to come.
	if g.session.Closed || r.now.Sub(last) >= quietAfter && (g.servers.Base == "" || g.catalog.failures > 0) {
		g.sweptAt = r.now
		for o := range g.objects {
			r.repairSoon(o, g)
		}
	}
}

// ask requests multicast repair for the objects that are due, or has them fetched.
func (r *Receiver) ask(g *origin) {
	var asked []*object
	var files []fetch.FileNeeds
	expected, arrived, size := g.expected, g.arrived, 0
	for _, o := range g.due {
		expected, arrived = expected+o.asm.Touched, arrived+o.asm.Arrived
	}
	loss := 1 - float64(arrived+1)/float64(expected+1)
	for ; len(g.due) > 0 && size < maxAskSize; g.due = g.due[1:] {
		o := g.due[0]
		if o.phase != receiving {
			o.repair.stage = notDue
			continue
		}
		o.repair.failed = o.failedBlocks()
		var needs []flute.Need
		if g.servers.Base != "" && g.session != nil && loss < maxAskLoss && o.repair.asks < maxAsks && !o.repair.unicastOnly && !o.comparing {
			needs = o.needs()
		}
		if len(needs) == 0 {
			r.fetchSoon(o)
			continue
		}
		o.repair.asks++
		asked, files, size = append(asked, o), append(files, fetch.FileNeeds{File: o.file, Needs: needs}), size+len(needs)+64
	}
	if len(asked) == 0 {
		g.asking = false
		return
	}
	servers := g.servers
	r.tasks.Go(func() {
		verdicts, err := r.client.Needs(r.network, servers, max(loss, 0), files)
		if err != nil {
			r.log.Debug("no multicast repair", "error", err)
			verdicts = slices.Repeat([]fetch.Verdict{fetch.Unicast}, len(asked))
		}
		r.afterDrain(0, maxDrains, func() { r.answered(g, asked, verdicts) })
	})
}

func (o *object) needs() []flute.Need {
	gaps, err := o.asm.Gaps(maxAskSize)
	if err != nil {
		return nil
	}
	needs := make([]flute.Need, len(gaps))
	for i, gap := range gaps {
		needs[i] = flute.Need{SBN: gap.SBN, Count: gap.Count()}
		if o.file.OTI.ID == fec.NoCode && gap.ESIs != nil {
			needs[i] = flute.Need{SBN: gap.SBN, ESIs: gap.ESIs}
		}
	}
	return needs
}

func (r *Receiver) answered(g *origin, asked []*object, verdicts []fetch.Verdict) {
	var missing int64
	for _, o := range asked {
		if o.phase == receiving {
			held, total := o.asm.Held()
			missing += total - held
		}
	}
	g.asking = false
	for i, o := range asked {
		switch {
		case o.phase != receiving:
			o.repair.stage = notDue
		case verdicts[i] == fetch.Wait:
			o.repair.asks--
			r.retryLater(o, firstRetry)
		case verdicts[i] == fetch.Multicast && missing >= askAgainAt:
			g.due = append(g.due, o)
		default:
			r.fetchSoon(o)
		}
	}
	r.backOff(g)
}

func (r *Receiver) retryLater(o *object, wait time.Duration) {
	o.repair.stage = resting
	o.repair.rests++
	rest := o.repair.rests
	r.after(wait, func() {
		if o.repair.rests != rest {
			return
		}
		o.repair.stage = notDue
		// Each try goes to another of the sessions that offered the file.
		for i := range o.origins {
			r.repairSoon(o, o.origins[(o.repair.failures+o.repair.spoils+i)%len(o.origins)])
		}
		if o.repair.stage == notDue {
			o.repair.unicastOnly = false
			r.abandon(o)
		}
	})
}

// repairFailed keeps trying, ever more slowly, unless that cannot help.
func (r *Receiver) repairFailed(o *object, err error) {
	s := &o.repair
	if s.failures++; s.err == nil {
		r.log.Warn("repair failed", "path", o.path, "error", err)
	}
	s.err = err
	hopeless := errors.Is(err, fetch.ErrGone) || errors.Is(err, fetch.ErrRefused) || errors.Is(err, fetch.ErrNoServer)
	if hopeless && s.failures >= len(o.origins) && len(s.avoid) == 0 {
		s.failures = maxFailures
	}
	if hopeless {
		s.avoid = nil // nothing else is left, and the fault may have been multicast's
	}
	if s.failures >= maxFailures {
		s.unicastOnly = false
	}
	r.retryLater(o, min(firstRetry<<min(s.failures-1, 8), longestRetry))
}

// spoil starts an object again after its digest came out wrong. Forged or
// damaged packets would spoil it again, so it is fetched by unicast if it can be.
func (r *Receiver) spoil(o *object, err error) {
	r.warnIf(o.asm.Reset())
	if *o.asm.Dialect = r.cfg.Dialect; o.file.OTI.TransferLength == 0 {
		r.conclude(o, o.result(Corrupt, err))
		return
	}
	s := &o.repair
	s.cancel()
	o.phase = receiving
	if s.spoils++; s.unicastOnly || len(s.used) > 0 && o.received == 0 {
		s.avoid = append(s.avoid, s.used...)
	}
	s.used = nil
	s.unicastOnly = s.spoils <= maxSpoils && slices.ContainsFunc(o.origins, func(g *origin) bool { return r.canRepair(o, g) })
	if !s.unicastOnly {
		s.failures = maxFailures
		r.tell(o, Corrupt, err)
		r.unbound = append(r.unbound, o)
		return
	}
	r.log.Warn("a file came out wrong, and is fetched again by unicast", "path", o.path, "error", err)
	if s.stage == notDue {
		r.retryLater(o, 0)
	}
}

// withRepairURLs adds the user's web servers to a file's alternate locations.
func (r *Receiver) withRepairURLs(o *object) flute.File {
	f := o.file
	var urls []string
	for _, base := range r.cfg.RepairURLs {
		urls = append(urls, repairwire.Under(base, o.path))
	}
	f.Alternates[0] = append(urls, f.Alternates[0]...)
	return f
}

func hostsOf(urls []string) (hosts []string) {
	for _, raw := range urls {
		if u, err := url.Parse(raw); err == nil {
			hosts = append(hosts, u.Host)
		}
	}
	return hosts
}
