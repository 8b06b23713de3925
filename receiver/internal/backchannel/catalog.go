package backchannel

import (
	"strings"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/repairwire"
)

const (
	busyPoll   = 10 * time.Second
	failedPoll = 5 * time.Second // well within the time that a new sender waits for receivers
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

func (l *Link) pollCatalog() {
	c := &l.catalog
	if _, all := l.listener.Unfinished(); l.servers.Base == "" || c.polling || all > catalogBacklog && c.more || !l.catalogDue() {
		return
	}
	c.polling = true
	var wait time.Duration
	if !c.more {
		wait = repair.Backoff(0, l.procedures.RepairWindow, nil)
	}
	l.agent.loop.After(wait, func() {
		servers, cursor := l.servers, c.cursor
		l.agent.loop.Go(func() {
			page, next, more, err := l.agent.client.Catalog(l.agent.network, servers, cursor)
			l.agent.loop.Do(func() {
				c.polling, c.polledAt = false, l.agent.loop.Now()
				if err != nil {
					l.catalogFailed(err)
				} else if !l.closed {
					if cursor != "" && epochOf(cursor) != epochOf(next) {
						l.listener.Restarted()
					}
					c.cursor, c.more, c.failures = next, more, 0
					l.readCatalog(page.Files)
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

func (l *Link) catalogDue() bool {
	c := &l.catalog
	since := l.agent.loop.Since(c.polledAt)
	switch {
	case c.failures > 0 && !l.announced && (l.session.Closed || c.failures >= maxPollFailures && l.session.LastHeard.Before(c.polledAt)):
		return false
	case c.failures > 0:
		return since >= min(firstRetry<<min(c.failures, 8), max(failedPoll, 2*l.procedures.RepairWindow))
	}
	return c.more || since >= busyPoll || min(since, l.agent.loop.Since(l.lastData())) >= c.patience && !l.agent.cfg.Lagging()
}

func (l *Link) catalogFailed(err error) {
	l.catalog.more = false
	its, _ := l.listener.Unfinished()
	if l.catalog.failures++; l.catalog.failures == 1 && (l.announced || its > 0) {
		l.agent.log.Warn("cannot reach the sender's repair service", "error", err)
	}
}

func (l *Link) readCatalog(files []flute.File) {
	c := &l.catalog
	if len(files) == 0 {
		c.patience = min(2*c.patience, max(repairwire.MostPatience, 2*l.procedures.RepairWindow))
		return
	}
	c.patience = repairwire.LeastPatience
	for i := range files {
		l.Offer(&files[i])
	}
	l.pollCatalog()
}

// Offer gives the listener a file as the catalog does, unless multicast has described a later version since.
func (l *Link) Offer(f *flute.File) {
	const window = 1 << 15 // TOIs of the download profile wrap at twice this
	if l.Heard() {
		if toi, ok := l.session.Newest(f.Location); ok && toi > f.TOI && toi-f.TOI < window {
			return
		}
	}
	l.listener.Listed(f)
}

// Heard reports whether the session has sent anything lately.
func (l *Link) Heard() bool {
	return l.session != nil && l.agent.loop.Since(l.session.LastHeard) < busyPoll
}

// Reachable reports whether the sender has a catalog that answers.
func (l *Link) Reachable() bool {
	return l.agent.online() && l.servers.Base != "" && l.catalog.failures == 0
}

// Cataloged reports whether the sender's catalog has been read.
func (l *Link) Cataloged() bool { return l.catalog.cursor != "" }
