package receiver

import (
	"strings"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
)

const (
	leastPatience   = 100 * time.Millisecond
	mostPatience    = 2 * time.Second
	busyPoll        = 10 * time.Second
	catalogLifetime = time.Hour
	failedPoll      = 5 * time.Second // well within the time that a new sender waits for receivers
	// A sender that was only heard, not announced, is given up after this many failures in a row.
	maxPollFailures = 10
	// catalogBacklog is how many files may be unfinished before the next page is read.
	catalogBacklog = 8192
)

// catalog follows a sender's list of the files that it has sent. That tells when
// a transmission is over, and names the files of which multicast brought nothing.
type catalog struct {
	cursor     string
	polling    bool
	more       bool
	patience   time.Duration // the silence after which to look; it grows while there is no news
	polledAt   time.Time
	admittedAt time.Time // when an FDT last brought a new file
	failures   int
}

func (r *Receiver) pollCatalog(g *origin) {
	c := &g.catalog
	if g.servers.Base == "" || c.polling || r.live > catalogBacklog && c.more || !r.catalogDue(g) {
		return
	}
	c.polling = true
	var wait time.Duration
	if !c.more {
		wait = repair.Backoff(0, g.procedures.RepairWindow, nil)
	}
	r.after(wait, func() {
		servers, cursor := g.servers, c.cursor
		r.tasks.Go(func() {
			page, next, more, err := r.client.Catalog(r.network, servers, cursor)
			r.whileRunning(func() {
				c.polling, c.polledAt = false, r.now
				if err != nil {
					r.catalogFailed(g, err)
				} else if !g.closed {
					if cursor != "" && epochOf(cursor) != epochOf(next) {
						g.run++
					}
					c.cursor, c.more, c.failures = next, more, 0
					r.readCatalog(g, page.Files)
				}
			})
		})
	})
}

// epochOf returns the part of a cursor that changes when its server starts again.
func epochOf(cursor string) string {
	epoch, _, _ := strings.Cut(cursor, ".")
	return epoch
}

func (r *Receiver) catalogDue(g *origin) bool {
	c := &g.catalog
	since := r.now.Sub(c.polledAt)
	switch {
	case c.failures > 0 && !g.announced && (g.session.Closed || c.failures >= maxPollFailures && g.session.LastHeard.Before(c.polledAt)):
		return false
	case c.failures > 0:
		return since >= min(firstRetry<<min(c.failures, 8), max(failedPoll, 2*g.procedures.RepairWindow))
	}
	return c.more || since >= busyPoll || min(since, r.now.Sub(g.lastData())) >= c.patience && !r.lagging()
}

func (r *Receiver) catalogFailed(g *origin, err error) {
	g.catalog.more = false
	if g.catalog.failures++; g.catalog.failures == 1 && (g.announced || len(g.objects) > 0) {
		r.log.Warn("cannot reach the sender's repair service", "error", err)
	}
}

func (r *Receiver) readCatalog(g *origin, files []flute.File) {
	c := &g.catalog
	if len(files) == 0 {
		c.patience = min(2*c.patience, max(mostPatience, 2*g.procedures.RepairWindow))
		return
	}
	c.patience = leastPatience
	for i := range files {
		r.takeListed(g, &files[i])
	}
	r.pollCatalog(g)
}

// takeListed has what is missing of a sent file repaired.
func (r *Receiver) takeListed(g *origin, f *flute.File) {
	if r.overtaken(g, f) {
		return
	}
	if o := r.admit(g, f, true); o != nil {
		if g.session != nil { // for the packets that wait for a description, and for multicast repair
			r.machine.Describe(g.session, f, r.now.Add(catalogLifetime), r.now)
		}
		r.repairSoon(o, g)
	}
}

// deliveredAs reports whether multicast has brought this very transmission of a listed file.
func (r *Receiver) deliveredAs(g *origin, d *description) bool {
	was := g.settled[d.key()]
	if !was.delivered || g.session == nil {
		return false
	}
	toi, ok := g.session.Newest(d.file.Location)
	return ok && toi == d.file.TOI && (was.run == g.run || r.now.Sub(g.session.LastHeard) < busyPoll)
}

// overtaken reports whether multicast has described a later version since the page was made.
func (r *Receiver) overtaken(g *origin, f *flute.File) bool {
	const window = 1 << 15 // TOIs of the download profile wrap at twice this
	toi, ok := uint64(0), false
	if g.session != nil {
		toi, ok = g.session.Newest(f.Location)
	}
	return ok && toi > f.TOI && toi-f.TOI < window && r.now.Sub(g.session.LastHeard) < busyPoll
}
