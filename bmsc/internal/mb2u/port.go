// Package mb2u is the user plane of MB2 (TS 29.468 clause 7). Each bearer has a UDP
// port that takes whole multicast IP packets from its peer. They go on unchanged into the
// BM-SC's tunnel or, as datagrams from the BM-SC's own address, out of its interface.
package mb2u

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"sync/atomic"
	"time"

	"example.com/flutecast/bmsc/internal/link"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/status"
)

const (
	// What may wait for the link: bytes in the queue, and for how long.
	queueBytes, maxDelay = 2 << 20, 2 * time.Second
	// The socket's buffer holds that time at the bearer's rate, within these.
	leastBuffer, mostBuffer = 4 << 20, 24 << 20

	ethernetHeader = 14 // counts on the link, as it does for sessions
	warnEvery      = time.Minute
)

// Config is what all bearers share.
type Config struct {
	Link     *link.Link
	Socket   mcast.SenderConfig // but for its Dest
	Tunnel   netip.AddrPort
	Reserved func(group netip.Addr) bool // for the BM-SC's own sessions
	Logger   *slog.Logger
}

// Plane opens ports, and counts for them all.
type Plane struct {
	Config
	totals counters
}

// Totals returns the counts of all ports, closed ones included.
func (p *Plane) Totals() status.BearerCounters { return p.totals.read() }

// Bearer is what a port lets through.
type Bearer struct {
	Name    string // for the log
	Sources []netip.Prefix
	Rate    int64 // the most bits a second of IP packets
	Start   time.Time
	Class   link.Class
}

// Port forwards one bearer's packets.
type Port struct {
	plane    *Plane
	log      *slog.Logger
	listener *mcast.Listener
	flow     *link.Flow
	stop     context.CancelFunc
	done     chan struct{}
	counts   counters
	overruns atomic.Uint64 // of the socket's buffer, as far as they are counted

	// The forwarding goroutine's.
	gate   *gate
	exits  exits
	warned [drops]time.Time
	batch  struct {
		socket  *mcast.Sender
		data    []byte
		lengths []int
		wire    int
	}
}

// Open starts to forward what comes to an address of this machine.
func (p *Plane) Open(at netip.AddrPort, b Bearer) (*Port, error) {
	log := p.Logger.With("bearer", b.Name)
	readBuffer := int(min(max(b.Rate/8*int64(maxDelay/time.Second), leastBuffer), mostBuffer))
	listener, err := mcast.Listen(mcast.ListenerConfig{
		Interface: at.Addr().String(), ReadBuffer: readBuffer, QueueBytes: queueBytes, NoOffload: p.Socket.NoOffload, Logger: log,
	})
	if err != nil {
		return nil, err
	}
	listener.Stamp()
	if err := listener.Join(at, netip.Addr{}); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	ctx, stop := context.WithCancel(context.Background())
	port := &Port{
		plane: p, log: log, listener: listener, flow: p.Link.Join(b.Class), stop: stop, done: make(chan struct{}),
		gate: newGate(b, p.Tunnel.IsValid(), p.Reserved), exits: exits{&p.Config, map[route]*exit{}},
	}
	go func() {
		defer close(port.done)
		_ = listener.Consume(ctx, func(items []mcast.Datagrams) { port.forward(ctx, items) }) // it ends with ctx
		for r := range port.exits.open {
			port.exits.close(r)
		}
	}()
	return port, nil
}

// SetClass changes the bearer's claim on the link.
func (p *Port) SetClass(class link.Class) { p.flow.Set(class) }

// Counters returns the port's counts so far.
func (p *Port) Counters() status.BearerCounters {
	if was, now := p.overruns.Load(), p.listener.Stats().KernelDrops; now > was && p.overruns.CompareAndSwap(was, now) {
		p.count(dropLate, int(now-was))
	}
	return p.counts.read()
}

// Close frees the port. No packet leaves after it returns.
func (p *Port) Close() {
	p.stop()
	<-p.done
	p.listener.Close()
	p.Counters()
	p.flow.Leave()
}

func (p *Port) forward(ctx context.Context, items []mcast.Datagrams) {
	now, burst, b := time.Now(), p.flow.Burst(), &p.batch
	for i := range items {
		from, age := items[i].Source.Addr(), items[i].Age(now)
		for packet := range items[i].All() {
			payload, r, why := p.gate.pass(from, packet, now.Add(-age))
			if why == none && age > maxDelay {
				why = dropLate
			}
			if why != none {
				p.drop(why, 1, from, nil)
				continue
			}
			socket, err := p.exits.socket(r, now)
			if err != nil {
				p.drop(dropNetwork, 1, from, err)
				continue
			}
			if len(payload) > socket.MaxDatagram() {
				p.drop(dropPacket, 1, from, nil)
				continue
			}
			wire := ethernetHeader + len(packet)
			if socket != b.socket || b.wire+wire > burst {
				p.flush(ctx)
			}
			b.socket, b.data, b.lengths, b.wire = socket, append(b.data, payload...), append(b.lengths, len(payload)), b.wire+wire
		}
	}
	p.flush(ctx)
}

func (p *Port) flush(ctx context.Context) {
	b := &p.batch
	if len(b.lengths) > 0 && p.flow.Wait(ctx, b.wire) == nil {
		sent, err := len(b.lengths), b.socket.Write(b.data, b.lengths)
		if err != nil {
			sent = 0
			if outage, ok := errors.AsType[*mcast.Outage](err); ok {
				sent = outage.Sent
			}
			p.drop(dropNetwork, len(b.lengths)-sent, netip.Addr{}, err)
		}
		for _, c := range [...]*counters{&p.counts, &p.plane.totals} {
			c.packets.Add(int64(sent))
			c.wireBytes.Add(int64(b.wire * sent / len(b.lengths)))
		}
	}
	b.data, b.lengths, b.wire = b.data[:0], b.lengths[:0], 0
}

func (p *Port) count(why drop, packets int) {
	p.counts.dropped[why].Add(int64(packets))
	p.plane.totals.dropped[why].Add(int64(packets))
}

func (p *Port) drop(why drop, packets int, from netip.Addr, cause error) {
	if p.count(why, packets); time.Since(p.warned[why]) < warnEvery {
		return
	}
	p.warned[why] = time.Now()
	log := p.log.With("reason", reasons[why].words)
	if cause != nil {
		log = log.With("error", cause)
	} else {
		log = log.With("from", from)
	}
	log.Warn("an MB2 bearer is dropping packets")
}
