package mcast

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"example.com/flutecast/internal/standin"
	"example.com/flutecast/internal/units"
)

const (
	defaultReadBuffer = 128 << 20 // the kernel takes memory only for what is waiting
	defaultQueueBytes = 32 << 20
	// ampleReadBuffer holds 30 ms at 1 Gbit/s. Getting that much of the default
	// is not worth a warning.
	ampleReadBuffer = 4 << 20

	readErrorPause = time.Second
)

// ListenerConfig describes a Listener. The zero value listens on loopback.
type ListenerConfig struct {
	Interface  string // a name or address; "" is loopback
	ReadBuffer int    // bytes of socket buffer to ask for; 0 is 128 MiB
	QueueBytes int    // bytes that may wait for the consumer; 0 is 32 MiB
	NoOffload  bool   // no GRO
	Portable   bool   // one plain call a datagram, as on systems other than Linux
	Logger     *slog.Logger
	// Pinned is for a socket made in another network namespace than the process's, where its interface cannot be followed.
	Pinned bool
}

// Stats tells what was lost on this machine, as opposed to on the network.
type Stats struct {
	// KernelDrops counts what found a socket's buffer full. Datagrams that GRO
	// had joined count as one. Only Linux reports it.
	KernelDrops uint64
	Truncated   uint64 // reads that did not fit, and were dropped
	ReadBuffer  int    // bytes granted to the newest socket
	Mode        string // "recvmmsg+gro", "recvmmsg" or "portable"; "" before the first Join
}

// A Listener receives any number of groups on one interface. Its goroutines
// drain the sockets into a queue while the consumer is busy. It is safe for
// concurrent use.
type Listener struct {
	cfg       ListenerConfig
	queue     *queue
	truncated atomic.Uint64
	roomy     int // the least socket buffer that Consume may rely on
	deaf      atomic.Pointer[error]
	closing   chan struct{}

	mu      sync.Mutex
	ifi     *net.Interface
	sockets map[netip.AddrPort]*socket            // nil once closed
	lost    map[netip.AddrPort]map[netip.Addr]int // joins that wait for a socket
	stats   Stats                                 // KernelDrops is that of closed sockets
	warned  bool
	stamped bool
}

// Listen returns a Listener that has joined nothing yet.
func Listen(cfg ListenerConfig) (*Listener, error) {
	if cfg.ReadBuffer < 0 || cfg.ReadBuffer > math.MaxInt32/2 {
		return nil, fmt.Errorf("a socket buffer of %d bytes is not under 1 GiB", cfg.ReadBuffer)
	}
	ifi, err := findInterface(cfg.Interface)
	if err != nil {
		return nil, err
	}
	cfg.Logger = orDiscard(cfg.Logger)
	l := &Listener{
		cfg: cfg, ifi: ifi, roomy: roomyBuffer,
		queue:   newQueue(cmp.Or(cfg.QueueBytes, defaultQueueBytes)),
		sockets: map[netip.AddrPort]*socket{}, lost: map[netip.AddrPort]map[netip.Addr]int{}, closing: make(chan struct{}),
	}
	forgetSighting()
	go l.watch()
	return l, nil
}

// Interface returns the name of the interface in use.
func (l *Listener) Interface() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.ifi.Name
}

// Join starts to receive a group, or what is sent to an address of this
// machine. A valid source admits that sender alone. Joins are counted: each
// needs its own Leave. While the interface is away, a Join is kept for its return.
func (l *Listener) Join(group netip.AddrPort, source netip.Addr) error {
	group, source = bare(group), bareSource(source)
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.join(group, source); err != nil {
		return fmt.Errorf("listen to %v on %s: %w", group, l.ifi.Name, err)
	}
	l.cfg.Logger.Debug("joined", "group", group, "interface", l.ifi.Name, "mode", l.stats.Mode)
	return nil
}

func bareSource(source netip.Addr) netip.Addr {
	if source = source.Unmap().WithZone(""); source.IsUnspecified() {
		return anySource
	}
	return source
}

func (l *Listener) join(group netip.AddrPort, source netip.Addr) (err error) {
	switch {
	case l.sockets == nil:
		return net.ErrClosed
	case !group.IsValid() || group.Port() == 0:
		return errors.New("an address and a port are needed")
	case source.IsValid() && (source.Is4() != group.Addr().Is4() || source.IsMulticast()):
		return fmt.Errorf("source %v is not a host of the same IP version", source)
	}
	if err = l.joinNow(group, source); err == nil {
		return nil
	}
	// The interface may have changed since the last look.
	forgetSighting()
	if _, away := follow(l.cfg.Interface, l.ifi.Name); away == nil || errors.Is(away, errCannotLook) {
		l.look()
		return l.joinNow(group, source)
	}
	if s := l.sockets[group]; s != nil {
		l.lost[group] = s.joins
		_ = l.closeSocket(s) // it hears nothing
	} else {
		l.lost[group] = map[netip.Addr]int{}
	}
	l.lost[group][source]++
	l.look()
	return nil
}

func (l *Listener) joinNow(group netip.AddrPort, source netip.Addr) (err error) {
	if joins := l.lost[group]; joins != nil {
		joins[source]++
		return nil
	}
	s := l.sockets[group]
	if s == nil {
		if s, err = l.open(group); err != nil {
			return err
		}
	}
	if err := s.count(source, +1); err != nil {
		return errors.Join(err, l.leave(s, source))
	}
	return nil
}

func (l *Listener) open(dest netip.AddrPort) (*socket, error) {
	in, err := l.openReader(dest)
	if err != nil {
		return nil, err
	}
	s := &socket{
		in: in, dest: dest, ifi: l.ifi, queue: l.queue, truncated: &l.truncated,
		closing: make(chan struct{}), done: make(chan struct{}), joins: map[netip.Addr]int{},
	}
	s.sources.Store(new([]netip.Addr))
	if l.stamped {
		stampArrivals(s.in)
	}
	l.sockets[dest], l.stats.Mode = s, s.in.mode()
	go l.read(s)
	return s, nil
}

func (l *Listener) openReader(dest netip.AddrPort) (reader, error) {
	if host := standin.Find(l.ifi.Name); host != nil {
		conn, err := host.ListenUDP(dest)
		return simulatedConn{conn}, err
	}
	conn, err := l.bind(dest)
	if err != nil {
		return nil, err
	}
	if l.sizeBuffer(conn); l.cfg.Portable {
		return plainReader{conn}, nil
	}
	in, err := newBatchReader(conn, l.stats.ReadBuffer, l.stats.ReadBuffer >= l.roomy, !l.cfg.NoOffload)
	if err != nil {
		conn.Close()
	}
	return in, err
}

// OpenReply opens a socket on a free port, from which to answer senders.
func (l *Listener) OpenReply() (standin.UDPConn, error) {
	if host := standin.Find(l.cfg.Interface); host != nil {
		return host.ListenUDP(netip.AddrPort{})
	}
	conn, err := net.ListenUDP("udp", nil)
	if err != nil {
		return nil, err
	}
	return conn, nil
}

func (l *Listener) bind(dest netip.AddrPort) (*net.UDPConn, error) {
	if err := checkLoopback(dest.Addr(), l.ifi); err != nil {
		return nil, err
	}
	if dest.Addr().IsMulticast() {
		return bindGroup(dest, l.ifi)
	}
	return net.ListenUDP(network(dest.Addr()), net.UDPAddrFromAddrPort(withZone(dest, l.ifi)))
}

func (l *Listener) sizeBuffer(conn *net.UDPConn) {
	asked := cmp.Or(l.cfg.ReadBuffer, defaultReadBuffer)
	l.stats.ReadBuffer = growReadBuffer(conn, asked)
	if l.stats.ReadBuffer >= cmp.Or(l.cfg.ReadBuffer, ampleReadBuffer) || l.warned {
		return
	}
	l.warned = true
	l.cfg.Logger.Warn("the system limits the socket buffer, so a fast transfer may lose packets",
		"asked", units.FormatSize(int64(asked)), "granted", units.FormatSize(int64(l.stats.ReadBuffer)),
		"fix", fmt.Sprintf("sysctl -w %s=%d", readBufferSetting, asked))
}

// read outlasts errors, such as an interface that goes down for a while.
func (l *Listener) read(s *socket) {
	defer close(s.done)
	for warned := false; ; warned = true {
		err := s.in.run(s)
		if !warned && !errors.Is(err, net.ErrClosed) {
			l.cfg.Logger.Warn("cannot read from the socket; still trying", "group", s.dest, "error", err)
		}
		select {
		case <-s.closing:
			return
		case <-time.After(readErrorPause):
		}
	}
}

// Leave undoes one Join with the same arguments.
func (l *Listener) Leave(group netip.AddrPort, source netip.Addr) error {
	group, source = bare(group), bareSource(source)
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.sockets == nil {
		return nil // Close has left everything
	}
	if joins := l.lost[group]; joins[source] > 0 {
		if joins[source]--; joins[source] == 0 {
			delete(joins, source)
		}
		if len(joins) == 0 {
			delete(l.lost, group)
		}
		return nil
	}
	s := l.sockets[group]
	if s == nil || s.joins[source] == 0 {
		return fmt.Errorf("leave %v: not joined", group)
	}
	return l.leave(s, source)
}

func (l *Listener) leave(s *socket, source netip.Addr) error {
	err := s.count(source, -1)
	if len(s.joins) == 0 {
		return l.closeSocket(s)
	}
	return err
}

func (l *Listener) closeSocket(s *socket) error {
	delete(l.sockets, s.dest)
	drops, _ := kernelCounts(s.in)
	l.stats.KernelDrops += drops
	close(s.closing)
	err := s.in.Close()
	<-s.done
	return err
}

// Batches delivers what arrives, to one consumer, which releases each batch.
// Close closes the channel.
func (l *Listener) Batches() <-chan *Batch { return l.queue.batches }

// Stamp has the kernel note when each datagram arrives, for [Datagrams.Age]. That
// costs a little for each, so it is off until somebody measures delays.
func (l *Listener) Stamp() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.stamped = true
	for _, s := range l.sockets {
		stampArrivals(s.in)
	}
}

// Behind reports whether datagrams have come that the consumer has not finished with.
func (l *Listener) Behind() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, s := range l.sockets {
		if _, waiting := kernelCounts(s.in); waiting > 0 {
			return true
		}
	}
	return l.queue.waiting.Load() > 0
}

// Stats returns the totals so far. It also works after Close.
func (l *Listener) Stats() Stats {
	l.mu.Lock()
	defer l.mu.Unlock()
	stats := l.stats
	stats.Truncated = l.truncated.Load()
	for _, s := range l.sockets {
		drops, _ := kernelCounts(s.in)
		stats.KernelDrops += drops
	}
	return stats
}

// Close leaves every group. Batches that are already queued can still be read.
func (l *Listener) Close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.sockets == nil {
		return nil
	}
	var errs []error
	for _, s := range l.sockets {
		errs = append(errs, l.closeSocket(s))
	}
	l.sockets = nil
	close(l.closing)
	close(l.queue.batches)
	return errors.Join(errs...)
}
