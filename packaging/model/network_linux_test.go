package model

import (
	"cmp"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"example.com/flutecast/internal/standin"
)

// latency is that of each datagram, and of each piece of a stream.
const latency = 500 * time.Microsecond

// network is one link, in memory. Its lock guards every host and socket on it.
type network struct {
	mu        sync.Mutex
	random    *rand.Rand
	hosts     []*host
	sockets   []*udpSocket
	listeners []*listener
	streams   map[*stream]struct{}
	changed   chan struct{} // closed and replaced at each change
}

func newNetwork(seed uint64) *network {
	return &network{random: rand.New(rand.NewPCG(seed, 1)), streams: map[*stream]struct{}{}, changed: make(chan struct{})}
}

// change alters hosts, and lets waiting streams look again.
func (n *network) change(f func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	f()
	close(n.changed)
	n.changed = make(chan struct{})
}

// host implements standin.Host. Its faults are counts, as they may overlap.
type host struct {
	net  *network
	name string

	addr  netip.Addr
	index int // of the interface; another one means that it was made anew
	port  uint16
	step  time.Duration // of the wall clock
	loss  float64       // of the datagrams that come in

	noLink     int // which the host can see
	cutOff     int // beyond its switch, which it cannot
	noUnicast  int
	deaf       int // to multicast
	firewalled int // its datagrams are refused
}

func (n *network) addHost(name string) (h *host, remove func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	h = &host{net: n, name: name, addr: netip.AddrFrom4([4]byte{192, 0, 2, byte(1 + len(n.hosts))}), index: 1, port: 40000}
	n.hosts = append(n.hosts, h)
	return h, standin.Register(name, h)
}

func (h *host) Interface() (*net.Interface, netip.Addr) {
	h.net.mu.Lock()
	defer h.net.mu.Unlock()
	ifi := &net.Interface{Index: h.index, MTU: 1500, Name: h.name, Flags: net.FlagUp | net.FlagMulticast}
	if h.noLink == 0 {
		ifi.Flags |= net.FlagRunning
	}
	return ifi, h.addr
}

// booted has a monotonic reading, which the times of a synctest bubble lack.
var booted = time.Now()

// Now has a wall clock that steps, and a monotonic one that does not. Package time has no way to make such a value.
func (h *host) Now() time.Time {
	h.net.mu.Lock()
	defer h.net.mu.Unlock()
	now := booted.Add(time.Since(booted.Round(0)) + h.step)
	(*struct {
		wall      uint64
		monotonic time.Duration
	})(unsafe.Pointer(&now)).monotonic -= h.step
	return now
}

func (h *host) connected() bool { return h.noLink+h.cutOff == 0 }

func (h *host) reaches(other *host) bool {
	return h == other || h.connected() && other.connected() && h.noUnicast+other.noUnicast == 0
}

func (h *host) freePort(wanted uint16) uint16 {
	h.port++
	return cmp.Or(wanted, h.port)
}

type datagram struct {
	from netip.AddrPort
	data []byte
	due  time.Time
}

// udpSocket implements the methods of standin.UDPConn that the product calls.
type udpSocket struct {
	standin.UDPConn
	host   *host
	at     netip.AddrPort
	index  int // of the interface when it was opened
	inbox  chan *datagram
	closed chan struct{}
}

func (h *host) ListenUDP(at netip.AddrPort) (standin.UDPConn, error) {
	h.net.mu.Lock()
	defer h.net.mu.Unlock()
	s := &udpSocket{
		host: h, at: netip.AddrPortFrom(at.Addr(), h.freePort(at.Port())), index: h.index,
		inbox: make(chan *datagram, 256), closed: make(chan struct{}),
	}
	h.net.sockets = append(h.net.sockets, s)
	return s, nil
}

func (s *udpSocket) WriteToUDPAddrPort(b []byte, to netip.AddrPort) (int, error) {
	h, n := s.host, s.host.net
	n.mu.Lock()
	defer n.mu.Unlock()
	switch bound := s.at.Addr().IsValid(); {
	case !slices.Contains(n.sockets, s):
		return 0, net.ErrClosed
	case h.firewalled > 0:
		return 0, syscall.EPERM
	case bound && s.index != h.index:
		return 0, syscall.ENODEV
	case bound && s.at.Addr() != h.addr:
		return 0, syscall.ENETUNREACH
	}
	d := &datagram{netip.AddrPortFrom(h.addr, s.at.Port()), slices.Clone(b), time.Now().Add(latency)}
	for _, other := range n.sockets {
		if other.hears(h, to) && n.random.Float64() >= other.host.loss {
			if other.put(d); n.random.IntN(100) == 0 {
				other.put(d)
			}
		}
	}
	return len(b), nil
}

func (s *udpSocket) hears(from *host, to netip.AddrPort) bool {
	h := s.host
	if to.Addr().IsMulticast() {
		return s.at == to && s.index == h.index && h.deaf == 0 && h.connected() && from.connected()
	}
	return to == netip.AddrPortFrom(h.addr, s.at.Port()) && from.reaches(h)
}

func (s *udpSocket) put(d *datagram) {
	select {
	case s.inbox <- d:
	default:
	}
}

func (s *udpSocket) ReadFromUDPAddrPort(b []byte) (int, netip.AddrPort, error) {
	select {
	case d := <-s.inbox:
		if wait := time.Until(d.due); wait > 0 {
			select { // Close may be called under a lock, and then time stands still
			case <-time.After(wait):
			case <-s.closed:
			}
		}
		return copy(b, d.data), d.from, nil
	case <-s.closed:
		return 0, netip.AddrPort{}, net.ErrClosed
	}
}

func (s *udpSocket) LocalAddr() net.Addr            { return net.UDPAddrFromAddrPort(s.at) }
func (*udpSocket) SetWriteDeadline(time.Time) error { return nil }

func (s *udpSocket) Close() error {
	n := s.host.net
	n.mu.Lock()
	defer n.mu.Unlock()
	if i := slices.Index(n.sockets, s); i >= 0 {
		n.sockets = slices.Delete(n.sockets, i, i+1)
		close(s.closed)
	}
	return nil
}
