package receiver

import (
	"net/netip"
	"slices"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/receiver/internal/fetch"
)

const (
	maxOrigins = 1024
	maxSettled = 1 << 20
	originIdle = time.Hour
)

// origin is one sender's session: where its files can be repaired and reported.
type origin struct {
	session    *flute.Session // the last one heard; nil while none is
	servers    fetch.Servers
	procedures repair.Procedures
	tsi        uint64
	announced  bool
	deaf       bool // the group could not be joined
	closed     bool

	objects map[*object]struct{}
	settled map[uint64]outcome // versions whose outcome has been given
	run     uint32             // goes up when the sender seems to have started again
	dialect fec.Dialect
	tried   fec.Dialect // with which the objects were last retried

	// Symbols that multicast should have brought, and did, in finished files.
	expected, arrived int64

	due     []*object
	asking  bool
	sweptAt time.Time
	catalog catalog
	reports reportQueue
}

func (r *Receiver) newOrigin(procedures repair.Procedures, source netip.Addr, tsi uint64) *origin {
	g := &origin{
		servers: fetch.Announced(procedures), procedures: procedures, tsi: tsi, announced: !procedures.IsZero(),
		objects: map[*object]struct{}{}, settled: map[uint64]outcome{}, dialect: r.cfg.Dialect,
		catalog: catalog{patience: leastPatience, polledAt: r.now},
		reports: reportQueue{sampled: procedures.Sampled(nil)},
	}
	g.servers.Sender = source
	g.servers.Named = slices.Concat(g.servers.Named, r.cfg.RepairHosts, hostsOf(r.cfg.RepairURLs))
	return g
}

func (r *Receiver) knownOrigin(ch flute.Channel) *origin {
	for _, sub := range slices.Backward(r.subscriptions) {
		if sub.origin != nil && sub.matches(ch) {
			return sub.origin
		}
	}
	return r.origins[ch]
}

// originOf returns the origin of a session that has described a file.
func (r *Receiver) originOf(s *flute.Session) *origin {
	g := r.knownOrigin(s.Channel)
	if g == nil {
		if len(r.origins) >= maxOrigins {
			r.dropOldestOrigin()
		}
		g = r.newOrigin(repair.Procedures{}, s.Source.Addr(), s.TSI)
		r.origins[s.Channel] = g
	}
	g.session, g.servers.Sender = s, s.Source.Addr()
	if g.procedures.Base == "" && s.RepairURL != "" {
		g.servers.Base = s.RepairURL
		if !g.announced {
			g.procedures.RepairWindow, g.procedures.ReportWindow = s.Backoff, s.Backoff
		}
	}
	return g
}

func (r *Receiver) dropOldestOrigin() {
	var oldest *origin
	for _, g := range r.origins {
		if oldest == nil || g.session.LastHeard.Before(oldest.session.LastHeard) {
			oldest = g
		}
	}
	r.dropOrigin(oldest)
}

func (r *Receiver) dropOrigin(g *origin) {
	delete(r.origins, g.session.Channel)
	r.machine.Drop(func(ch flute.Channel) bool { return ch == g.session.Channel })
	r.closeOrigin(g)
}

func (r *Receiver) closeOrigin(g *origin) {
	g.closed = true
	for o := range g.objects {
		o.detach(g)
	}
	r.sendLastReports(g)
}

func (r *Receiver) allOrigins(yield func(*origin) bool) {
	for _, g := range r.origins {
		if !yield(g) {
			return
		}
	}
	for _, sub := range r.subscriptions {
		if sub.origin != nil && !yield(sub.origin) {
			return
		}
	}
}

func (r *Receiver) online() bool { return !r.cfg.NoRepair && !r.replaying }

// lastData returns when the session last carried a file, or zero.
func (g *origin) lastData() time.Time {
	if g.session == nil {
		return time.Time{}
	}
	return g.session.LastData
}

// lastHeard returns when the session last sent anything. An announced one counts as present.
func (r *Receiver) lastHeard(g *origin) time.Time {
	if g.announced {
		return r.now
	}
	return g.session.LastHeard
}

func (r *Receiver) tickOrigin(g *origin) {
	if g.dialect != g.tried {
		g.tried = g.dialect
		for o := range g.objects {
			r.retryDialect(o)
		}
	}
	if r.online() {
		r.pollCatalog(g)
		r.repairWhenQuiet(g)
		r.flushStatistics(g)
	}
	if !g.announced && len(g.objects) == 0 && r.now.Sub(g.session.LastHeard) > originIdle {
		r.dropOrigin(g)
	}
}

// outcome is what became of a version, and which run of its sender was told.
type outcome struct {
	delivered bool
	run       uint32
}

// settle reports whether this is the first outcome of a version in this session, or its first delivery.
func (g *origin) settle(key uint64, status Status) bool {
	old, again := g.settled[key]
	if again && !status.Delivered() {
		return false
	}
	if len(g.settled) >= maxSettled {
		clear(g.settled)
	}
	g.settled[key] = outcome{status.Delivered(), g.run}
	return !old.delivered
}
