// Package backchannel alone talks to senders. It decides when to read a
// sender's catalog, to ask for repair and to report; package fetch does the HTTP.
//
// Call its methods in a turn of the loop, in which it also calls back.
package backchannel

import (
	"context"
	"log/slog"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/repairwire"
	"example.com/flutecast/internal/span"
	"example.com/flutecast/internal/trust"
	"example.com/flutecast/receiver/internal/fetch"
	"example.com/flutecast/receiver/internal/loop"
)

// patience is how long a sender that was only heard, not announced, is tried after its last sign of life.
const patience = 24 * time.Hour

// Config sets up an [Agent].
type Config struct {
	ID, Name    string // of the receiver, in reports
	Interface   string // on which senders are heard
	Off         bool   // make no request at all
	RepairHosts []string
	RepairURLs  []string
	HTTP        *http.Client
	Key         *trust.GroupKey
	Logger      *slog.Logger
	// Lagging reports whether packets wait that might yet fill gaps.
	Lagging func() bool
}

// Agent is what a receiver's links share: its name, and its connections.
type Agent struct {
	cfg     Config
	log     *slog.Logger
	loop    *loop.Loop
	client  *fetch.Client
	network context.Context // of all requests but the last reports
	hangUp  context.CancelFunc
	fetches fetchQueue
	surveys map[flute.Channel]*survey
	newest  map[string]*Link // of those that were only heard, by their server
}

// New returns an Agent without links.
func New(cfg Config, l *loop.Loop) *Agent {
	a := &Agent{cfg: cfg, log: cfg.Logger, loop: l, surveys: map[flute.Channel]*survey{}, newest: map[string]*Link{}}
	a.client = fetch.New(fetch.Config{HTTP: cfg.HTTP, Key: cfg.Key, Interface: cfg.Interface, Logger: cfg.Logger})
	a.network, a.hangUp = context.WithCancel(context.Background())
	return a
}

// HangUp ends the requests that are under way. Links can still send their last reports.
func (a *Agent) HangUp() { a.hangUp() }

// Close hangs up, and drops the idle connections.
func (a *Agent) Close() {
	a.hangUp()
	a.client.Close()
}

func (a *Agent) online() bool { return !a.cfg.Off && !a.loop.Replaying() }

// afterDrain calls f after a wait, and once the packets that have come are counted.
func (a *Agent) afterDrain(wait time.Duration, tries int, f func()) {
	a.loop.After(max(wait, drainTime), func() {
		if tries > 0 && a.cfg.Lagging() {
			a.afterDrain(0, tries-1, f)
			return
		}
		f()
	})
}

// Listener is told what a [Link] learns from its sender.
type Listener interface {
	// Listed gives a file that the sender has sent.
	Listed(*flute.File)
	// Restarted says that the sender has started again.
	Restarted()
	// Withdrawn names a location that the sender no longer offers.
	Withdrawn(location string)
	// Cancelled lists files that the sender has taken back, also those that it has listed before.
	Cancelled(repairwire.Cancelled)
	// Confirmed returns TOIs of this run that the catalog need not list.
	Confirmed() span.Set
	// AllDescribed reports whether the transfer has no files that are yet to be heard of.
	AllDescribed() bool
	// Unfinished returns how many files are under way from this sender, and from all.
	Unfinished() (its, all int)
}

// Link is the way back to one sender's session.
type Link struct {
	agent      *Agent
	listener   Listener
	session    *flute.Session // the last one heard; nil while none is
	servers    fetch.Servers
	procedures repair.Procedures
	tsi        uint64
	announced  bool
	closed     bool
	version    int       // of the procedures, if they came in an envelope within the session
	cancelled  bool      // those have withdrawn repair
	advertised string    // the base URL in the FDT
	replacedAt time.Time // when a later session named the same server
	runs       int       // goes up when the sender starts again

	// Symbols that multicast should have brought, and did, in finished files.
	expected, arrived int64

	due      []*Repair
	parked   []*Repair         // until the catalog answers again
	doubts   map[string]string // paths by location, to ask the sender about
	asking   bool
	backOffs int // numbers the timers, of which only the last counts
	sweptAt  time.Time
	catalog  catalog
	reports  reportQueue
}

// Link returns the link for a session. procedures is zero unless an announcement gave some.
func (a *Agent) Link(procedures repair.Procedures, source netip.Addr, tsi uint64, listener Listener) *Link {
	l := &Link{
		agent: a, listener: listener, servers: fetch.Announced(procedures), procedures: procedures, tsi: tsi, announced: !procedures.IsZero(),
		catalog: catalog{patience: repairwire.LeastPatience, polledAt: a.loop.Now()},
		reports: reportQueue{sampled: procedures.Sampled(nil), most: maxPendingReports},
	}
	l.servers.Sender = source
	l.servers.Named = slices.Concat(l.servers.Named, a.cfg.RepairHosts, hostsOf(a.cfg.RepairURLs))
	return l
}

func hostsOf(urls []string) (hosts []string) {
	for _, raw := range urls {
		if u, err := url.Parse(raw); err == nil {
			hosts = append(hosts, u.Host)
		}
	}
	return hosts
}

// Session returns the session that was last heard, or nil.
func (l *Link) Session() *flute.Session { return l.session }

// Announced reports whether the link has its servers from an announcement, and so works where nothing is heard.
func (l *Link) Announced() bool { return l.announced }

// Closed reports whether Close was called.
func (l *Link) Closed() bool { return l.closed }

// Began says that a session's first packet has come. One from a new port is most likely from a new run.
func (l *Link) Began(s *flute.Session) {
	again := l.session != nil && l.session.Channel != s.Channel
	if l.session = s; again {
		l.restart()
		l.catalog.rewind()
		l.catalog.expecting = true
	}
}

// restart forgets what was meant for the sender's last run. Its catalog will bring up each file anew.
func (l *Link) restart() {
	l.runs++
	if l.servers.Base != "" && l.acknowledges() {
		l.reports.drop()
	}
	l.listener.Restarted()
}

// Runs returns a number that changes when the sender starts again.
func (l *Link) Runs() int { return l.runs }

// Described says that a session has described a file, and so may have named its repair server.
func (l *Link) Described(s *flute.Session) {
	if s.Packets == 1 { // a first packet that holds a whole FDT describes its files before anyone sees that it is the first
		l.Began(s)
	}
	l.session, l.servers.Sender = s, s.Source.Addr()
	if l.procedures.Base != "" || s.RepairURL == "" {
		return
	}
	if !l.announced {
		l.procedures.RepairWindow, l.procedures.ReportWindow = s.Backoff, s.Backoff
	}
	if s.RepairURL == l.advertised {
		return
	}
	l.leaveServer()
	l.advertised, l.servers.Base = s.RepairURL, l.servers.Reach(s.RepairURL)
	if !l.announced {
		if earlier := l.agent.newest[l.server()]; earlier != nil {
			earlier.replacedAt = l.agent.loop.Now()
			earlier.reports.recall()
		}
		l.agent.newest[l.server()] = l
	}
	if l.hasCatalog() && l.Total() >= manyFiles {
		l.pollCatalog()
	}
}

func (l *Link) server() string { return l.servers.Sender.String() + " " + l.servers.Base }

func (l *Link) leaveServer() {
	if l.agent.newest[l.server()] == l {
		delete(l.agent.newest, l.server())
	}
}

// hopeful reports whether asking this sender may still be of use.
func (l *Link) hopeful() bool {
	return !l.closed && (l.announced || !l.replaced() && l.silence() < patience)
}

// replaced reports whether a later session has this one's server, which is then no longer ours to ask.
func (l *Link) replaced() bool {
	return !l.replacedAt.IsZero() && !l.session.LastHeard.After(l.replacedAt)
}

// silence returns how long the sender has given no sign of life, by multicast or by its catalog.
func (l *Link) silence() time.Duration {
	last := l.catalog.answeredAt
	if l.session != nil && l.session.LastHeard.After(last) {
		last = l.session.LastHeard
	}
	return l.agent.loop.Since(last)
}

// Sending reports whether the session is open, and was heard within a while.
func (l *Link) Sending(within time.Duration) bool {
	return l.session != nil && !l.closed && !l.session.Closed && l.agent.loop.Since(l.session.LastHeard) < within
}

// Started reports whether the sender has given any sign of life.
func (l *Link) Started() bool { return l.session != nil || l.Cataloged() }

// Ended reports whether a sender that started will offer nothing more: it has
// closed its session, or has given no sign of life for the time of limit.
func (l *Link) Ended(limit time.Duration) bool {
	switch c := &l.catalog; {
	case !l.hopeful():
		return true
	case l.session != nil && l.session.Closed:
		return !l.hasCatalog() || c.failures > 0 || c.askedAt.After(l.session.LastHeard) && !c.more && !c.polling
	default:
		return l.silence() >= limit && (!l.hasCatalog() || c.failures > 0) && !l.agent.cfg.Lagging()
	}
}

// Admitted says that an FDT has brought a new file.
func (l *Link) Admitted() {
	l.catalog.patience, l.catalog.admittedAt = repairwire.LeastPatience, l.agent.loop.Now()
}

// CountLoss adds a finished file's symbols to the measure of loss.
func (l *Link) CountLoss(expected, arrived int64) {
	l.expected, l.arrived = l.expected+expected, l.arrived+arrived
}

// LastHeard returns when the session last sent anything. An announced one counts as present.
func (l *Link) LastHeard() time.Time {
	if l.announced {
		return l.agent.loop.Now()
	}
	return l.session.LastHeard
}

// lastData returns when the session last carried a file, or zero.
func (l *Link) lastData() time.Time {
	if l.session == nil {
		return time.Time{}
	}
	return l.session.LastData
}

// Tick does what is due. It reports whether multicast has brought what it will, so that all files should be repaired.
func (l *Link) Tick() (quiet bool) {
	if !l.agent.online() {
		return false
	}
	l.pollCatalog()
	l.flushStatistics()
	l.makeUpReports()
	if !l.hopeful() {
		l.unpark()
	}
	return l.quiet()
}

// quiet stands in for the close-object flag, which may be lost or never sent.
func (l *Link) quiet() bool {
	clock := l.agent.loop
	if its, _ := l.listener.Unfinished(); l.session == nil || its == 0 || clock.Since(l.sweptAt) < repairwire.QuietAfter {
		return false
	}
	last := l.lastData()
	if l.catalog.admittedAt.After(last) {
		last = l.catalog.admittedAt
	}
	// A catalog knows better which files are still to come.
	quiet := l.session.Closed || clock.Since(last) >= repairwire.QuietAfter && (l.servers.Base == "" || l.catalog.failures > 0)
	if quiet {
		l.sweptAt = clock.Now()
	}
	return quiet
}

// Close sends the last reports, and makes no other request.
func (l *Link) Close() {
	l.closed = true
	l.leaveServer()
	l.unpark()
	l.Flush()
}
