// Package mb2 is the BM-SC's end of MB2-C (TS 29.468), whose clauses the comments name.
// It lends TMGIs to listed peers, and gives their bearers ports in package mb2u.
package mb2

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"example.com/flutecast/bmsc/internal/link"
	"example.com/flutecast/bmsc/internal/mb2u"
	"example.com/flutecast/bmsc/internal/pool"
	"example.com/flutecast/bmsc/internal/store"
	"example.com/flutecast/internal/database"
	"example.com/flutecast/internal/diameter"
)

// Config is what a Server works with. Only Address and Agents may be zero.
type Config struct {
	Host, Realm         string
	Peers, Agents       map[string][]netip.Prefix // their addresses, by host in lower case
	Address             netip.Addr                // of the ports; by default the one that a request came to
	FirstPort, LastPort uint16
	MaxTMGIs            int // of one peer
	Lifetime, Heartbeat time.Duration

	Store    *store.Store
	Pool     *pool.Pool
	NewTMGI  func() store.TMGI
	Plane    *mb2u.Plane
	LinkRate int64               // 0 for no limit
	Sessions func() []link.Class // of what else has a guarantee on the link
	Logger   *slog.Logger
}

// Server serves the peers.
type Server struct {
	Config
	clock    func() time.Time
	node     *diameter.Node
	restarts uint32
	peers    map[string]*peer
	conns    connections
	view     atomic.Pointer[view]
	noisy    rate.Sometimes

	mu       sync.Mutex
	records  map[string]*store.Peer // as they are on disk; replaced, never changed
	ports    map[store.BearerID]*mb2u.Port
	portless map[store.BearerID]time.Time // since when a restored bearer's port cannot be opened
	nextPort int
}

// Open restores the peers' TMGIs and bearers. Packets are forwarded from then until Close.
func Open(ctx context.Context, c Config) (_ *Server, err error) {
	s := &Server{Config: c, clock: time.Now, peers: map[string]*peer{}, ports: map[store.BearerID]*mb2u.Port{}}
	s.noisy.Interval = 10 * time.Second
	s.node = &diameter.Node{
		Host: c.Host, Realm: c.Realm, Application: application, Watchdog: max(c.Heartbeat, 6*time.Second), Logger: c.Logger,
		Handlers: map[uint32]diameter.Handler{commandAction: s.act},
		Always: []diameter.AVP{
			diameter.AuthApplicationID.Uint(application), diameter.AuthSessionState.Uint(noStateMaintained), diameter.Features(featureHeartbeat | featureCellList),
		},
	}
	// The counter rises only when the state is lost (5.6.2), and is then lost with it. So it is a time.
	const counter = "mb2_restarts"
	s.restarts = uint32(cmp.Or(c.Store.Counter(counter), time.Now().Unix()))
	if err := c.Store.SetCounter(counter, int64(s.restarts)).Wait(); err != nil && c.Store.Err() == nil {
		return nil, err
	}
	if s.records, err = c.Store.Peers(ctx); err != nil {
		return nil, fmt.Errorf("reading the peers' state: %w", err)
	}
	for host, p := range s.records {
		if c.Peers[host] == nil {
			c.Logger.Warn("an MB2 peer is no longer listed, and loses what it held", "peer", host, "tmgis", len(p.TMGIs), "bearers", len(p.Bearers))
			c.Store.PutPeers(map[string]*store.Peer{host: nil})
			delete(s.records, host)
		}
	}
	for host := range c.Peers {
		s.records[host] = cmp.Or(s.records[host], new(store.Peer))
		s.peers[host] = &peer{host: host, heard: s.clock(), woken: make(chan struct{}, 1)}
	}
	_ = s.apply(func(*change) {}) // Serve tries again, and the store has logged why
	if database.TermOf(ctx) != nil && len(s.portless) > 0 {
		// Those ports stayed with the server that was active before. Their peers are told at once, and ask again.
		for id := range s.portless {
			s.portless[id] = time.Time{}
		}
		_ = s.apply(func(*change) {}) // as above
	}
	return s, nil
}

// tick is how often the timers are looked at.
func (s *Server) tick() time.Duration { return min(time.Second, s.Heartbeat/4, s.Lifetime/4) }

// Serve takes connections and runs the timers until ctx ends. It closes the listener.
func (s *Server) Serve(ctx context.Context, listener net.Listener) {
	var workers sync.WaitGroup
	defer workers.Wait()
	server := &diameter.Server{Node: s.node, Known: s.known, Admit: s.admits, Connected: s.conns.add}
	workers.Go(func() { server.Serve(ctx, listener) })
	for _, p := range s.peers {
		workers.Go(func() { s.attend(ctx, p) })
	}
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(s.tick()):
			_ = s.apply(func(*change) {}) // the store has logged why
		}
	}
}

// Close stops the forwarding, once Serve has returned. The next Open takes it up again.
func (s *Server) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, port := range s.ports {
		port.Close()
	}
}

func contains(list []netip.Prefix, addr netip.Addr) bool {
	return slices.ContainsFunc(list, func(p netip.Prefix) bool { return p.Contains(addr) })
}

func (s *Server) known(addr netip.Addr) bool {
	for _, hosts := range []map[string][]netip.Prefix{s.Peers, s.Agents} {
		for _, addresses := range hosts {
			if contains(addresses, addr) {
				return true
			}
		}
	}
	return false
}

func (s *Server) admits(c *diameter.Conn) bool {
	return contains(s.Peers[c.Host], c.Remote) || contains(s.Agents[c.Host], c.Remote)
}

// act answers a GCS-Action-Request.
func (s *Server) act(from *diameter.Conn, m *diameter.Message) (avps []diameter.AVP, err error) {
	r, err := parseRequest(m)
	if err != nil {
		return nil, err
	}
	host := r.origin
	// Only an agent may speak for another.
	if s.peers[host] == nil || host != from.Host && s.Agents[from.Host] == nil {
		return r.unauthorized(), diameter.Errorf(diameter.AuthorizationRejected, "%.80q is not a peer that may use this connection", host)
	}
	s.peers[host].hear(s.clock(), from)
	err = s.apply(func(c *change) {
		p := c.edit(host)
		p.Realm, p.Via, p.Heartbeat = r.realm, from.Host, r.heartbeat
		c.noteRestarts(host, r.restarts)
		if r.allocation != nil {
			avps = append(avps, c.allocate(host, *r.allocation))
		}
		if r.deallocation != nil {
			avps = append(avps, c.deallocate(host, *r.deallocation)...)
		}
		for _, b := range r.bearers {
			avps = append(avps, c.serveBearer(host, b, cmp.Or(s.Address, from.Local)))
		}
	})
	if err != nil {
		return nil, err
	}
	if r.heartbeat || r.restarts != nil {
		avps = append(avps, restartCounter.Uint(s.restarts))
	}
	return avps, nil
}
