package bmsc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"example.com/flutecast/bmsc/internal/link"
	"example.com/flutecast/bmsc/internal/mb2"
	"example.com/flutecast/bmsc/internal/mb2u"
	"example.com/flutecast/bmsc/internal/store"
	"example.com/flutecast/internal/diameter"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/xmb"
)

// MB2 lets listed peers, such as MCData servers, start bearers over MB2-C and send their
// own packets over MB2-U (TS 29.468). A field that is left zero has the value in brackets.
type MB2 struct {
	// Listen is the TCP address for Diameter, as ADDR:PORT.
	Listen string
	// Realm, which is required, and Host ("bmsc." and the realm) are the BM-SC's Diameter identity.
	Realm, Host string
	// Peers may hold TMGIs and bearers. Agents may relay requests for any of them.
	Peers, Agents []MB2Peer

	// Address (the one that a request came to) is this machine's for the bearers' packets.
	Address netip.Addr
	// Each bearer has a UDP port from FirstPort (25000) to LastPort (999 above the first).
	FirstPort, LastPort uint16
	// MaxTMGIs (256, and at most 1000) bounds those of one peer.
	MaxTMGIs int
	// TMGILifetime (1 h) is how long a TMGI lasts unless it is renewed.
	TMGILifetime time.Duration
	// Heartbeat (30 s) is the silence after which a peer is asked. One that is silent
	// four times as long loses its TMGIs and bearers.
	Heartbeat time.Duration
}

// MB2Peer is a Diameter identity, and the addresses that its connections and packets may come from.
type MB2Peer struct {
	Host      string
	Addresses []netip.Prefix
}

// Validate checks the settings without opening anything.
func (m MB2) Validate() error {
	_, err := m.config()
	return err
}

func (m MB2) config() (mb2.Config, error) {
	c := mb2.Config{
		Host: cmp.Or(m.Host, "bmsc."+m.Realm), Realm: m.Realm, Address: m.Address.Unmap(), FirstPort: cmp.Or(m.FirstPort, 25000),
		MaxTMGIs: cmp.Or(m.MaxTMGIs, 256), Lifetime: cmp.Or(m.TMGILifetime, time.Hour), Heartbeat: cmp.Or(m.Heartbeat, 30*time.Second),
		Peers: map[string][]netip.Prefix{}, Agents: map[string][]netip.Prefix{},
	}
	c.LastPort = cmp.Or(m.LastPort, uint16(min(int(c.FirstPort)+999, 65535)))
	switch _, _, notAddress := net.SplitHostPort(m.Listen); {
	case notAddress != nil:
		return c, fmt.Errorf("MB2 needs an address to listen on, such as 0.0.0.0:3868, and has %q", m.Listen)
	case m.Realm == "":
		return c, errors.New("MB2 needs the BM-SC's realm")
	case len(m.Peers) == 0:
		return c, errors.New("MB2 needs at least one peer")
	case c.Address.IsMulticast() || c.Address.IsUnspecified():
		return c, fmt.Errorf("MB2's address must be one that peers can send to, which %v is not", c.Address)
	case c.LastPort < c.FirstPort:
		return c, errors.New("MB2's last port is below its first")
	case c.MaxTMGIs < 0 || c.MaxTMGIs > 1000:
		return c, errors.New("an MB2 peer may be allowed up to 1000 TMGIs")
	case c.Lifetime < time.Second || c.Lifetime > mb2.MaxLifetime:
		return c, errors.New("a TMGI's lifetime is from a second to 18 days")
	case c.Heartbeat < 100*time.Millisecond:
		return c, errors.New("MB2's heartbeat takes at least 100ms")
	}
	err := cmp.Or(diameter.CheckIdentity(c.Realm), diameter.CheckIdentity(c.Host))
	for i, p := range slices.Concat(m.Peers, m.Agents) {
		host, list := strings.ToLower(p.Host), c.Peers
		if i >= len(m.Peers) {
			list = c.Agents
		}
		switch err = cmp.Or(err, diameter.CheckIdentity(p.Host)); {
		case err != nil:
		case c.Peers[host] != nil || c.Agents[host] != nil:
			err = fmt.Errorf("%s is listed twice for MB2", p.Host)
		case len(p.Addresses) == 0:
			err = fmt.Errorf("%s needs the addresses that it may use for MB2", p.Host)
		}
		list[host] = p.Addresses
	}
	return c, err
}

// openMB2 follows the sessions' restoring, so that it finds their TMGIs and guarantees.
func (s *Server) openMB2(ctx context.Context) error {
	c, err := s.cfg.MB2.config()
	if err != nil {
		return err
	}
	socket := mcast.SenderConfig{Interface: s.cfg.Interface, TTL: s.cfg.TTL, DSCP: s.cfg.DSCP, MTU: s.cfg.MTU, NoOffload: s.cfg.NoOffload, Logger: s.cfg.Logger}
	c.Store, c.Pool, c.LinkRate, c.Sessions, c.Logger = s.store, s.pool, s.cfg.LinkRate, s.guarantees, s.cfg.Logger
	c.NewTMGI = func() store.TMGI { return store.TMGI(s.cfg.tmgi(s.drawNumber())) }
	c.Plane = &mb2u.Plane{Config: mb2u.Config{
		Link: s.link, Socket: socket, Tunnel: s.cfg.Tunnel, Logger: s.cfg.Logger,
		Reserved: func(group netip.Addr) bool {
			return s.cfg.GroupPool.Contains(group) || group == s.cfg.AnnouncementGroup.Addr()
		},
	}}
	if c.Address.IsValid() {
		probe, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(c.Address, 0)))
		if err != nil {
			return fmt.Errorf("its address is not this machine's: %w", err)
		}
		probe.Close()
	}
	listener, err := net.Listen("tcp", s.cfg.MB2.Listen)
	if err != nil {
		return err
	}
	if s.mb2, err = mb2.Open(ctx, c); err != nil {
		return errors.Join(err, listener.Close())
	}
	s.closers = append(s.closers, func() error { s.mb2.Close(); return nil })
	s.spawn(func() { s.mb2.Serve(s.ctx, listener) })
	s.cfg.Logger.Info("serving MB2", "listen", listener.Addr().String(), "host", c.Host, "peers", len(c.Peers))
	return nil
}

// drawNumber returns the number of a new session, or for a TMGI of an MB2 peer.
func (s *Server) drawNumber() int {
	return s.pool.Draw(func() int64 { return s.store.Next("session") })
}

// guarantees returns the claims on the link of the announcement channel and the active sessions.
func (s *Server) guarantees() []link.Class {
	classes := []link.Class{s.sachClass()}
	for _, n := range s.sessionsOf(store.Operator) {
		n.mu.Lock()
		if n.record.State == xmb.StateActive && !n.gone {
			classes = append(classes, n.delivery.class)
		}
		n.mu.Unlock()
	}
	return classes
}
