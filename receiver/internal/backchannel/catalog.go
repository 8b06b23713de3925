package backchannel

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"strings"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/repairwire"
	"example.com/flutecast/receiver/internal/fetch"
)

const (
	busyPoll   = 10 * time.Second
	failedPoll = 5 * time.Second // well within the time that a new sender waits for receivers
	// A sender that was only heard, and is silent, is asked at longestRetry after this many failures in a row.
	maxPollFailures = 10
	relistAfter     = 5 * time.Minute
	maxDoubts       = 4096
	// catalogBacklog is how many files may be unfinished before the next page is read.
	catalogBacklog = 8192
	// The catalog of so many files is read at once. Those that arrive after it has named its run need no listing.
	manyFiles = 256
)

// catalog follows a sender's list of the files that it has sent. That tells when
// a transmission is over, and names the files of which multicast brought nothing.
type catalog struct {
	cursor     string
	epoch      string // the part of the cursors that changes when their server starts again
	expecting  bool   // multicast has told of a new run, so a new epoch tells of none
	rewinds    int
	relistAt   time.Time
	total      int // files in the whole transfer, if the sender says
	polling    bool
	more       bool
	patience   time.Duration // the silence after which to look; it grows while there is no news
	askedAt    time.Time     // when the last request that has ended began
	polledAt   time.Time     // and when it ended
	answeredAt time.Time
	admittedAt time.Time // when an FDT last brought a new file
	failures   int
}

func (c *catalog) rewind() {
	c.cursor, c.more, c.total, c.failures, c.relistAt = "", true, 0, 0, time.Time{}
	c.rewinds++
}

func (l *Link) hasCatalog() bool { return l.agent.online() && l.servers.Base != "" }

func (l *Link) pollCatalog() {
	a, c := l.agent, &l.catalog
	if !c.relistAt.IsZero() && a.loop.Now().After(c.relistAt) {
		c.rewind()
	}
	if l.servers.Base == "" || c.polling || !l.hopeful() || !l.catalogDue() {
		return
	}
	c.polling = true
	var wait time.Duration
	if !c.more || c.cursor == "" {
		wait = repair.Backoff(0, l.procedures.RepairWindow, nil)
	}
	a.loop.After(wait, func() {
		servers, cursor, have, rewinds, askedAt := l.servers, c.cursor, l.listener.Confirmed(), c.rewinds, a.loop.Now()
		a.loop.Go(func() {
			page, next, more, err := a.client.Catalog(a.network, servers, cursor, have)
			a.loop.Do(func() {
				if c.polling = false; c.rewinds != rewinds || !l.hopeful() {
					return
				}
				if c.askedAt, c.polledAt = askedAt, a.loop.Now(); err != nil {
					l.catalogFailed(err)
					return
				}
				epoch, _, _ := strings.Cut(next, ".")
				l.enterEpoch(epoch)
				c.cursor, c.more, c.failures, c.answeredAt, c.total = next, more, 0, c.polledAt, cmp.Or(page.Total, c.total)
				l.unpark()
				l.retryReports()
				if l.readCatalog(page.Files); page.Cancelled != nil {
					l.listener.Cancelled(page.Cancelled)
				}
			})
		})
	})
}

// enterEpoch decides whether the server that answered is the sender that was heard.
// If that is in doubt, nothing that was delivered before may be confirmed to it unseen.
func (l *Link) enterEpoch(epoch string) {
	c := &l.catalog
	foreseen := c.epoch == "" || c.expecting
	gap := l.session != nil && (l.session.Closed && c.askedAt.After(l.session.LastHeard) || c.failures > 0 && !l.Sending(repairwire.QuietAfter))
	changed := epoch != c.epoch
	if c.epoch, c.expecting = epoch, false; changed && (!foreseen || gap) {
		c.total = 0
		l.restart()
	}
}

func (l *Link) catalogDue() bool {
	c, clock := &l.catalog, l.agent.loop
	since := clock.Since(c.polledAt)
	closed := l.session != nil && l.session.Closed
	its, all := l.listener.Unfinished()
	switch {
	case c.failures == 0:
	case !l.announced && closed && its == 0 && l.reports.empty():
		return false
	case !l.announced && c.failures >= maxPollFailures && l.session.LastHeard.Before(c.polledAt):
		return since >= longestRetry
	default:
		return since >= min(firstRetry<<min(c.failures, 8), max(failedPoll, 2*l.procedures.RepairWindow))
	}
	switch {
	case l.reports.awaitingCatalog:
		return true
	case c.askedAt.IsZero() && l.Total() >= manyFiles:
		return true
	case c.more && l.Total() >= manyFiles && since < busyPoll && l.agent.cfg.Lagging():
		return false // the next pages would list the files whose packets are waiting
	case c.more:
		return all <= catalogBacklog || its == 0
	case since >= busyPoll, closed && !c.askedAt.After(l.session.LastHeard) && since >= repairwire.LeastPatience:
		return true
	}
	patience := c.patience
	if its > 0 && l.NearlyDone() { // the ends of some were probably lost
		patience /= 8
	}
	return min(since, clock.Since(l.lastData())) >= patience && !l.agent.cfg.Lagging()
}

func (l *Link) catalogFailed(err error) {
	l.catalog.more = false
	if errors.Is(err, fetch.ErrGone) {
		l.agent.client.Close() // the connection may have gone to a stand-in that is not the sender
		l.retryReports()       // a server without a catalog may still take them
	}
	its, _ := l.listener.Unfinished()
	if l.catalog.failures++; l.catalog.failures > 1 || !l.announced && its == 0 {
		return
	}
	if l.advertised != "" && l.advertised != l.servers.Base {
		err = fmt.Errorf("%w; the sender names another host, which --repair-host would allow", err)
	}
	l.agent.log.Warn("cannot reach the sender's repair service", "error", err)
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
func (l *Link) Reachable() bool { return l.hasCatalog() && l.hopeful() && l.catalog.failures == 0 }

// Awaited reports whether the sender has a catalog that does not answer, but may again.
func (l *Link) Awaited() bool { return l.hasCatalog() && l.hopeful() && l.catalog.failures > 0 }

// Cataloged reports whether the sender's catalog has been read.
func (l *Link) Cataloged() bool { return !l.catalog.answeredAt.IsZero() }

// ListedAll reports whether the catalog was read to its end after the last packet of a file.
func (l *Link) ListedAll() bool { return l.catalog.answeredAt.After(l.lastData()) && !l.catalog.more }

// Epoch names the sender's run as its catalog last did. It is empty until the catalog of this run has answered.
func (l *Link) Epoch() string {
	if l.catalog.expecting {
		return ""
	}
	return l.catalog.epoch
}

// Total returns how many files the whole transfer has, or 0 if the sender does not say.
func (l *Link) Total() int {
	if l.catalog.total == 0 && l.session != nil {
		return l.session.Files
	}
	return l.catalog.total
}

// NearlyDone reports whether a transfer of many files has come to its last ones.
func (l *Link) NearlyDone() bool { return l.Total() >= manyFiles && l.listener.AllDescribed() }

// Relist has the catalog read from its start in a while, for files that could not be kept in mind.
func (l *Link) Relist() {
	if l.catalog.relistAt.IsZero() {
		l.catalog.relistAt = l.agent.loop.Now().Add(relistAfter)
	}
}

// Offers reports whether the sender may still offer a location. A Flutecast
// sender is asked, and the listener is told if it does not.
func (l *Link) Offers(path, location string) bool {
	if !l.hasCatalog() {
		if l.session == nil {
			return false
		}
		_, described := l.session.Newest(location)
		return described
	}
	if l.doubts == nil && l.agent.loop.Running() {
		l.doubts = map[string]string{}
		l.agent.loop.Go(l.askAboutDoubts)
	}
	if l.doubts != nil && len(l.doubts) < maxDoubts {
		l.doubts[location] = path
	}
	return true
}

func (l *Link) askAboutDoubts() {
	a := l.agent
	a.loop.Enter()
	defer a.loop.Leave()
	for len(l.doubts) > 0 && a.loop.Running() {
		doubts, servers := l.doubts, l.servers
		l.doubts = map[string]string{}
		a.loop.Leave()
		maps.DeleteFunc(doubts, func(location, path string) bool { return !a.client.Withdrawn(a.network, servers, path, location) })
		a.loop.Enter()
		for location := range doubts {
			l.listener.Withdrawn(location)
		}
	}
	l.doubts = nil
}
