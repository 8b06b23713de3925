package bmsc

import (
	"context"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"example.com/flutecast/bmsc/internal/link"
	"example.com/flutecast/bmsc/internal/pool"
	"example.com/flutecast/bmsc/internal/store"
	"example.com/flutecast/flute"
	"example.com/flutecast/internal/database"
	"example.com/flutecast/internal/status"
	"example.com/flutecast/sender"
	"example.com/flutecast/xmb"
)

const reopenAfter = 2 * time.Second

// channel is a session's sender and its share of the link. It sends while
// the session is active, and serves repair for longer.
type channel struct {
	flow   *link.Flow
	sender *sender.Sender
	stop   func()      // ends the sending and waits for that; nil if it is not sending
	mute   bool        // it has no socket
	onAir  atomic.Bool // true until the last packet has left

	mu     sync.Mutex
	events []flute.Event
	err    error
}

// senderConfig has what all of the server's senders share.
func (s *Server) senderConfig(group, tunnel netip.AddrPort) sender.Config {
	c := &s.cfg
	cfg := sender.Config{Interface: c.Interface, Tunnel: tunnel, Group: group, TTL: c.TTL, DSCP: c.DSCP, MTU: c.MTU, NoOffload: c.NoOffload, Logger: c.Logger}
	if s.signer != nil {
		cfg.SigningKey = s.signer.Secret()
	}
	return cfg
}

// probe checks that a group can be sent to, and returns the source address. It sends nothing.
func (s *Server) probe(group netip.Addr, tunnel netip.AddrPort) (netip.Addr, error) {
	socket, err := sender.New(s.senderConfig(netip.AddrPortFrom(group, s.cfg.Port), tunnel))
	if err != nil {
		return netip.Addr{}, err
	}
	return socket.Source().Addr(), socket.Close()
}

// tendChannel opens, starts, stops or closes the channel, as the session's state requires.
func (n *session) tendChannel(now time.Time) {
	if n.closed(now) {
		n.closeChannel()
		return
	}
	if n.channel != nil {
		if err := n.channel.failure(); err != nil {
			n.closeChannel()
			n.networkDown(now, err)
		} else if n.channel.mute != n.resting(now) {
			n.closeChannel()
		}
	}
	active := n.record.State == xmb.StateActive
	if c := n.channel; active && (c == nil && !now.Before(n.retryAt) || c != nil && c.stop == nil) {
		if err := n.takeNumbering(); err != nil {
			n.closeChannel()
			n.networkDown(now, err)
		}
	}
	if n.channel == nil && (n.record.Configured || n.record.State != xmb.StateIdle) && !now.Before(n.retryAt) {
		if err := n.openChannel(n.resting(now)); err != nil {
			n.networkDown(now, err)
		}
	}
	switch c := n.channel; {
	case c == nil:
	case active && c.stop == nil:
		n.startSending(c)
	case !active:
		c.stopSending()
	}
}

// networkDown tells the provider once for a run of failures.
func (n *session) networkDown(now time.Time, cause error) {
	if now.Sub(n.retryAt) > time.Minute {
		n.complain("sending failed, and will be tried again: %v", cause)
		n.notify(xmb.ClassCritical, xmb.NetworkIsDown, map[string]string{"x-error": database.Conceal(cause).Error()})
	}
	n.retryAt = now.Add(reopenAfter)
}

func (n *session) openChannel(mute bool) (err error) {
	s, d, from := n.server, n.delivery, n.numbering.Load()
	cfg := s.senderConfig(d.Group, s.tunnelOf(d.wire))
	if mute {
		cfg.Output, err = s.mute(d.Group, cfg.Tunnel)
	} else {
		err = s.cfg.checkTunnel(d.tunnel) // the list may have changed since the session was stored
	}
	if err != nil {
		return err
	}
	c := &channel{flow: s.link.Join(n.currentClass()), mute: mute}
	cfg.Pacer, cfg.TSI, cfg.FEC, cfg.Logger = c.flow, d.TSI, d.policy, s.cfg.Logger.With("session", n.id)
	cfg.RepairURL, cfg.RepairBackoff, cfg.OnReport = n.repairURL(), s.cfg.RepairBackoff, n.report
	if d.follows {
		cfg.Rate, cfg.MaxRate = sender.RateAuto, s.cfg.LinkRate
	}
	cfg.FirstTOI, cfg.FirstInstance, cfg.Series = from.TOI, from.Instance, n.publicPath
	cfg.Reserve = func(toi uint64, instance uint32) error {
		return n.reserve(d.Channel, store.Numbering{TOI: toi, Instance: instance}, c.onAir.Load())
	}
	cfg.OnEvent = func(event flute.Event) {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.events = append(c.events, event)
		n.signal()
	}
	if c.sender, err = sender.New(cfg); err != nil {
		c.flow.Leave()
		return err
	}
	n.channel, n.source = c, c.sender.Source().Addr()
	n.offerAll()
	n.announce()
	return nil
}

func channelName(c pool.Channel) string { return fmt.Sprintf("%v/%d", c.Group, c.TSI) }

// takeNumbering carries on from the last sender on the group and TSI, whose FDTs
// receivers may still hold. That one may have used the TOIs of files staged here.
func (n *session) takeNumbering() error {
	last, inherited := n.server.store.TakeChannel(n.id, channelName(n.delivery.Channel))
	if inherited {
		n.closeChannel()
		for _, f := range n.files {
			if f.TOI != 0 {
				f.renumber()
				n.save(f)
			}
		}
		n.numbering.Store(new(last.Max(*n.numbering.Load())))
	}
	return n.reserve(n.delivery.Channel, *n.numbering.Load(), false)
}

// reserve is also called by the sender, with or without mu.
func (n *session) reserve(on pool.Channel, next store.Numbering, sending bool) error {
	if err := n.server.store.SetNumbering(n.id, channelName(on), next, sending); err != nil {
		return err
	}
	n.numbering.Store(&next)
	return nil
}

func (n *session) startSending(c *channel) {
	ctx, cancel := context.WithCancel(n.ctx)
	c.onAir.Store(true)
	done := n.server.spawn(func() {
		defer cancel()
		defer c.onAir.Store(false)
		if err := c.sender.Run(ctx); ctx.Err() == nil {
			c.mu.Lock()
			defer c.mu.Unlock()
			c.err = err
			n.signal()
		}
	})
	c.stop = func() { cancel(); <-done }
}

func (c *channel) stopSending() {
	if c.stop != nil {
		c.stop()
		c.stop = nil
	}
}

func (c *channel) failure() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.err
}

func (n *session) takeEvents() {
	c := n.channel
	if c == nil || n.gone {
		return
	}
	c.mu.Lock()
	events := c.events
	c.events = nil
	c.mu.Unlock()
	for _, event := range events {
		n.handle(event)
	}
}

func (n *session) closeChannel() {
	c := n.channel
	if c == nil {
		return
	}
	c.stopSending()
	_ = c.sender.Close() // nothing is buffered
	n.takeEvents()
	c.flow.Leave()
	addCounters(&n.counters, c.counters())
	n.channel = nil
	for _, f := range n.files {
		n.setOffered(f, false)
	}
	n.publish(n.public.Load().bundle)
}

func (c *channel) counters() status.Counters {
	sent := c.sender.Stats()
	return status.Counters{
		Packets: sent.Packets, WireBytes: sent.WireBytes, FECBytes: sent.RepairBytes,
		RepairRequests: sent.Requests, RepairRefused: sent.Refused, RepairUnicastBytes: sent.UnicastBytes, RepairMulticastBytes: sent.MulticastBytes,
	}
}
