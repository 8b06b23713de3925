package bmsc

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"example.com/flutecast/bmsc/internal/link"
	"example.com/flutecast/bmsc/internal/pool"
	"example.com/flutecast/bmsc/internal/store"
	"example.com/flutecast/flute"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/repairserver"
	"example.com/flutecast/internal/sender"
	"example.com/flutecast/internal/status"
	"example.com/flutecast/xmb"
)

const reopenAfter = 2 * time.Second

// channel is a session's socket, FLUTE sender and repair server. It sends while
// the session is active, and serves repair for longer.
type channel struct {
	socket *mcast.Sender
	flow   *link.Flow
	sender *sender.Session
	repair *repairserver.Server
	stop   func()      // ends the sending and waits for that; nil if it is not sending
	onAir  atomic.Bool // true until the last packet has left

	mu      sync.Mutex
	sending context.Context //nolint:containedctx // lets a repair request see the sending end
	events  []sender.Event
	err     error
}

func (s *Server) dial(group netip.AddrPort) (*mcast.Sender, error) {
	c := &s.cfg
	return mcast.Dial(mcast.SenderConfig{
		Interface: c.Interface, Dest: group, TTL: c.TTL, DSCP: c.DSCP, MTU: c.MTU, NoOffload: c.NoOffload, Logger: c.Logger,
	})
}

// probe checks that a group can be sent to, and returns the source address. It sends nothing.
func (s *Server) probe(group netip.Addr) (netip.Addr, error) {
	socket, err := s.dial(netip.AddrPortFrom(group, s.cfg.Port))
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
		if err := n.openChannel(); err != nil {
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
		n.notify(xmb.ClassCritical, xmb.NetworkIsDown, map[string]string{"x-error": cause.Error()})
	}
	n.retryAt = now.Add(reopenAfter)
}

func (n *session) openChannel() error {
	s, d, from := n.server, n.delivery, n.numbering.Load()
	socket, err := s.dial(d.Group)
	if err != nil {
		return err
	}
	log := s.cfg.Logger.With("session", n.id)
	c := &channel{socket: socket, flow: s.link.Join(n.currentClass())}
	c.sender, err = sender.New(sender.Config{
		Output: socket, Pacer: c.flow, TSI: d.TSI, MBMS: d.policy.MBMS, FEC: d.policy, Signer: s.signer,
		RepairURL: n.repairURL(), Backoff: s.cfg.RepairBackoff,
		FirstTOI: from.TOI, FirstInstance: from.Instance, Logger: log,
		Reserve: func(toi uint64, instance uint32) error {
			return n.reserve(d.Channel, store.Numbering{TOI: toi, Instance: instance}, c.onAir.Load())
		},
		OnEvent: func(event sender.Event) {
			c.mu.Lock()
			defer c.mu.Unlock()
			c.events = append(c.events, event)
			n.signal()
		},
	})
	if err != nil {
		c.flow.Leave()
		return errors.Join(err, socket.Close())
	}
	c.repair = repairserver.New(repairserver.Config{Source: repairSource{c.sender, c}, Backoff: s.cfg.RepairBackoff, OnReport: n.report, Logger: log})
	n.channel, n.source = c, socket.Source().Addr()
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
	c.mu.Lock()
	c.sending = ctx
	c.mu.Unlock()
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
	c.repair.Close()
	n.takeEvents()
	c.flow.Leave()
	_ = c.socket.Close() // nothing is buffered
	addCounters(&n.counters, c.counters())
	n.channel = nil
	for _, f := range n.files {
		n.setOffered(f, false)
	}
	n.publish(n.public.Load().bundle)
}

func (c *channel) counters() status.Counters {
	sent, repaired := c.sender.Stats(), c.repair.Stats()
	return status.Counters{
		Packets: sent.Packets, WireBytes: sent.WireBytes, FECBytes: sent.RepairBytes,
		RepairRequests: int64(repaired.Requests), RepairRefused: int64(repaired.Overloaded + repaired.Rejected),
		RepairUnicastBytes: int64(repaired.UnicastBytes), RepairMulticastBytes: int64(repaired.MulticastBytes),
	}
}

// repairSource keeps multicast repair within the time that the session is active.
type repairSource struct {
	*sender.Session
	channel *channel
}

func (r repairSource) Multicast(ctx context.Context, needs map[uint64][]flute.Need) error {
	r.channel.mu.Lock()
	sending := r.channel.sending
	r.channel.mu.Unlock()
	if sending == nil || sending.Err() != nil {
		return errors.New("the session is not active")
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(sending, cancel)()
	return r.Session.Multicast(ctx, needs)
}
