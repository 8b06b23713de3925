package bmsc

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"strings"
	"time"

	"example.com/flutecast/bmsc/internal/store"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/tunnel"
)

// airURL is the server's address as receivers are told it.
func (s *Server) airURL() string { return *s.url.Load() }

// tendNetwork has the sessions announced anew when an address that they name has changed,
// and tells of those that cannot send.
func (s *Server) tendNetwork(context.Context) {
	if current := s.cfg.CurrentURL; current != nil && s.cfg.BaseURL == "" {
		if url := strings.TrimRight(current(), "/"); url != "" && url != s.airURL() {
			s.cfg.Logger.Info("the server's address has changed", "url", url)
			s.url.Store(&url)
		}
	}
	// One probe stands for all the groups of its kind that leave the same way.
	type way struct {
		kind   netip.Prefix
		tunnel netip.AddrPort
	}
	type probed struct {
		source netip.Addr
		err    error
	}
	probes := map[way]probed{}
	probe := func(group netip.Addr, tunnel netip.AddrPort) probed {
		kind, _ := group.Prefix(0)
		if group.Is6() {
			kind, _ = group.Prefix(16) // its scope decides the source
		}
		p, done := probes[way{kind, tunnel}]
		if !done {
			p.source, p.err = s.probe(group, tunnel)
			probes[way{kind, tunnel}] = p
		}
		return p
	}
	fault := probe(s.cfg.AnnouncementGroup.Addr(), s.cfg.Tunnel).err
	for _, n := range s.sessionsOf(store.Operator) {
		p := n.public.Load()
		if p.bundle == nil {
			continue
		}
		if err := p.channel.stalled(); err != nil {
			fault = cmp.Or(fault, err)
			_ = n.locked(func() error { n.networkDown(time.Now(), err); return nil })
		}
		if now := probe(p.group, p.tunnel); now.err == nil && now.source != p.source || p.url != s.airURL() {
			_ = n.locked(func() error { n.move(now.source); return nil }) // a deleted session announces nothing
		}
	}
	if was := s.networkFault.Swap(&fault); fault != nil && *was == nil {
		s.cfg.Logger.Error("multicast cannot be sent, and will be tried again", "error", fault)
	}
}

// stalled returns the fault that a sending channel is waiting out. c may be nil.
func (c *channel) stalled() error {
	if c == nil || !c.onAir.Load() {
		return nil
	}
	return c.sender.Err()
}

// move opens the channel afresh, since its FDTs name the repair URL.
func (n *session) move(source netip.Addr) {
	n.closeChannel()
	if n.url = n.server.airURL(); source.IsValid() {
		n.source = source
	}
	if now := time.Now(); n.retryAt.After(now) {
		n.retryAt = now
	}
	n.announce()
	n.signal()
}

// mute takes the place of the socket of a session that only serves repair. Files must
// keep their layout, so it has the socket's measures.
type mute struct {
	source, dest netip.AddrPort
	maxDatagram  int
}

func (s *Server) mute(group, endpoint netip.AddrPort) (mute, error) {
	socket, err := tunnel.Dial(endpoint, mcast.SenderConfig{Interface: s.cfg.Interface, Dest: group, MTU: s.cfg.MTU})
	if err != nil {
		return mute{}, err
	}
	return mute{socket.Source(), socket.Dest(), socket.MaxDatagram()}, socket.Close()
}

func (mute) Write([]byte, []int) error { return errors.New("the session has stopped") }
func (m mute) MaxDatagram() int        { return m.maxDatagram }
func (m mute) Dest() netip.AddrPort    { return m.dest }
func (m mute) Source() netip.AddrPort  { return m.source }
