package mcast

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"example.com/flutecast/internal/standin"
)

// sendBuffer is small on purpose. A full socket holds the sender back, whereas
// the interface's queue, which a large one would overfill, drops in silence.
const sendBuffer = 256 << 10

// A full queue is waited out for a second before it is an Outage.
const (
	fullQueuePause = time.Millisecond
	fullQueueTime  = time.Second
)

// SenderConfig describes a Sender. Only Dest is required.
type SenderConfig struct {
	Interface string         // a name or address; "" is loopback, with TTL 0
	Dest      netip.AddrPort // a group, or one host
	Prefer    netip.Addr     // the source, if the interface has it among several
	TTL       int            // 0 is 1 for a group, and the system's default for a host
	DSCP      int
	MTU       int  // 0 is DefaultMTU, or the interface's if that is less
	NoOffload bool // no GSO
	Portable  bool // one plain call a datagram, as on systems other than Linux
	Logger    *slog.Logger
	// Pinned is for a socket made in another network namespace than the process's, where its interface cannot be followed.
	Pinned bool
}

// A writer is one way to put datagrams on a socket.
type writer interface {
	// write sends at least one of the datagrams or fails, and returns how many it sent.
	write(buf []byte, lengths []int) (int, error)
	mode() string
	Close() error
}

// A Sender sends datagrams to one destination. It is safe for concurrent use.
type Sender struct {
	cfg         SenderConfig
	maxDatagram int
	fault       atomic.Pointer[fault] // of the last Write

	mu    sync.Mutex // held across a Write
	hopAt time.Time  // when the next hop was last known to answer

	state    sync.Mutex
	out      *outlet
	shut     bool // out is closed, and no other could be opened
	down     error
	lookedAt time.Time
	closed   bool
}

// Dial opens a socket that sends to cfg.Dest.
func Dial(cfg SenderConfig) (*Sender, error) {
	cfg.Dest, cfg.Logger = unmap(cfg.Dest), orDiscard(cfg.Logger)
	ifi, maxDatagram, err := cfg.check()
	if err != nil {
		return nil, err
	}
	forgetSighting()
	source, err := cfg.source(link{ifi, addresses(ifi)}, netip.Addr{})
	if err != nil {
		return nil, err
	}
	out, err := cfg.open(ifi, netip.AddrPortFrom(source, 0))
	if err != nil {
		return nil, err
	}
	cfg.Logger.Debug("socket open", "interface", ifi.Name, "source", out.source, "dest", cfg.Dest, "mode", out.mode())
	return &Sender{cfg: cfg, maxDatagram: maxDatagram, out: out}, nil
}

func (cfg SenderConfig) open(ifi *net.Interface, source netip.AddrPort) (*outlet, error) {
	if host := standin.Find(ifi.Name); host != nil {
		return simulatedOutlet(host, ifi, source, cfg.Dest)
	}
	// The socket is not connected, so a host's "port unreachable" is no error.
	conn, err := net.ListenUDP(network(source.Addr()), net.UDPAddrFromAddrPort(withZone(source, ifi)))
	if err != nil {
		return nil, fmt.Errorf("open a socket on %s: %w", ifi.Name, err)
	}
	dest := withZone(cfg.Dest, ifi)
	out := &outlet{plainWriter{conn, dest}, ifi, bare(localAddr(conn))}
	if err = cfg.apply(conn, ifi); err == nil && !cfg.Portable {
		out.writer, err = newBatchWriter(conn, dest, ifi, cfg)
	}
	if err != nil {
		conn.Close()
		return nil, fmt.Errorf("set up a socket on %s: %w", ifi.Name, err)
	}
	return out, nil
}

func (cfg SenderConfig) check() (ifi *net.Interface, maxDatagram int, err error) {
	if err := CheckHeader(cfg.Dest, cfg.TTL, cfg.DSCP); err != nil {
		return nil, 0, err
	}
	if ifi, err = findInterface(cfg.Interface); err != nil {
		return nil, 0, err
	}
	if err := checkLoopback(cfg.Dest.Addr(), ifi); err != nil {
		return nil, 0, err
	}
	mtu := cmp.Or(cfg.MTU, DefaultMTU)
	if ifi.MTU > 0 && mtu > ifi.MTU { // Windows gives loopback an MTU of -1
		if cfg.MTU != 0 {
			return nil, 0, fmt.Errorf("MTU %d is more than the %d of interface %s", mtu, ifi.MTU, ifi.Name)
		}
		mtu = ifi.MTU
	}
	maxDatagram, err = MaxDatagram(cfg.Dest.Addr(), mtu)
	return ifi, maxDatagram, err
}

// CheckHeader tests the values that go into a datagram's IP and UDP headers.
func CheckHeader(dest netip.AddrPort, ttl, dscp int) error {
	switch {
	case !dest.IsValid() || dest.Port() == 0 || dest.Addr().IsUnspecified():
		return fmt.Errorf("cannot send to %v: give a group or a host, and a port", dest)
	case ttl < 0 || ttl > 255:
		return fmt.Errorf("TTL %d is outside 1 to 255", ttl)
	case dscp < 0 || dscp > 63:
		return fmt.Errorf("DSCP %d is outside 0 to 63", dscp)
	}
	return nil
}

// apply sets the options that IPv4 and IPv6 have under different names.
func (cfg SenderConfig) apply(conn *net.UDPConn, ifi *net.Interface) error {
	var (
		group interface {
			SetMulticastInterface(ifi *net.Interface) error
			SetMulticastLoopback(on bool) error
		}
		setClass, setTTL, setGroupTTL func(int) error
	)
	if cfg.Dest.Addr().Is4() {
		p := ipv4.NewPacketConn(conn)
		group, setClass, setTTL, setGroupTTL = p, p.SetTOS, p.SetTTL, p.SetMulticastTTL
	} else {
		p := ipv6.NewPacketConn(conn)
		group, setClass, setTTL, setGroupTTL = p, p.SetTrafficClass, p.SetHopLimit, p.SetMulticastHopLimit
	}
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	errs := []error{conn.SetWriteBuffer(sendBuffer), confine(raw, cfg.Dest.Addr(), ifi)}
	if cfg.DSCP != 0 {
		err := setClass(cfg.DSCP << 2)
		if _, fromKernel := errors.AsType[syscall.Errno](err); err != nil && !fromKernel { // IPv6 on Windows
			cfg.Logger.Warn("this system does not let a program set the DSCP; use its QoS policy", "error", err)
			err = nil
		}
		errs = append(errs, err)
	}
	if cfg.Dest.Addr().IsMulticast() {
		ttl := max(cfg.TTL, 1)
		if cfg.Interface == "" {
			ttl = 0
		}
		errs = append(errs, group.SetMulticastInterface(ifi), group.SetMulticastLoopback(true), setGroupTTL(ttl))
	} else if cfg.TTL != 0 {
		errs = append(errs, setTTL(cfg.TTL))
	}
	return errors.Join(errs...)
}

// Write sends the datagrams that lie end to end in buf, in order. Runs of equal
// length are the cheapest. It keeps neither slice. A fault of the network is an *Outage.
func (s *Sender) Write(buf []byte, lengths []int) error {
	if err := CheckBatch(buf, lengths, s.maxDatagram); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	out, err := s.current()
	sent := 0
	if err == nil && len(lengths) > 0 && s.hopDue(out) {
		if _, err = out.writeAll(buf, lengths[:1]); err == nil {
			if err = s.awaitHop(out); err == nil {
				sent, buf, lengths = 1, buf[lengths[0]:], lengths[1:]
			}
		}
	}
	if err != nil {
		return s.failed(0, err)
	}
	if n, err := out.writeAll(buf, lengths); err != nil {
		return s.failed(sent+n, err)
	}
	s.fault.Store(nil)
	return nil
}

func (o *outlet) writeAll(buf []byte, lengths []int) (sent int, err error) {
	var fullSince time.Time
	for sent < len(lengths) {
		n, err := o.write(buf, lengths[sent:])
		if err != nil {
			if fullSince.IsZero() {
				fullSince = time.Now()
			}
			if !queueFull(err) {
				return sent, err
			}
			if time.Since(fullSince) >= fullQueueTime {
				return sent, fmt.Errorf("interface %s takes no packets: %w", o.ifi.Name, err)
			}
			time.Sleep(fullQueuePause)
			continue
		}
		for _, length := range lengths[sent : sent+n] {
			buf = buf[length:]
		}
		sent, fullSince = sent+n, time.Time{}
	}
	return sent, nil
}

// CheckBatch tests the arguments of a Write.
func CheckBatch(buf []byte, lengths []int, maxDatagram int) error {
	total := 0
	for _, n := range lengths {
		if n < 0 || n > maxDatagram {
			return fmt.Errorf("a datagram of %d bytes does not fit the MTU, which allows %d", n, maxDatagram)
		}
		total += n
	}
	if total > len(buf) {
		return fmt.Errorf("datagrams of %d bytes in all overrun their buffer of %d", total, len(buf))
	}
	return nil
}

// MaxDatagram returns the largest UDP payload that fits the MTU.
func (s *Sender) MaxDatagram() int { return s.maxDatagram }

// Source returns the address that datagrams come from. It changes with the interface's.
func (s *Sender) Source() netip.AddrPort {
	out, _ := s.current() // while there is none, the last one
	return out.source
}

// Dest returns the address that datagrams go to.
func (s *Sender) Dest() netip.AddrPort { return bare(s.cfg.Dest) }

// Mode names the path now in use: "sendmmsg+gso", "sendmmsg" or "portable".
func (s *Sender) Mode() string {
	out, _ := s.current()
	return out.mode()
}

// Close closes the socket, and ends a Write that is waiting for room.
func (s *Sender) Close() error {
	s.state.Lock()
	defer s.state.Unlock()
	if s.closed, s.down = true, net.ErrClosed; s.shut {
		return nil
	}
	s.shut = true
	return s.out.Close()
}

type plainWriter struct {
	standin.UDPConn
	dest netip.AddrPort
}

func (w plainWriter) write(buf []byte, lengths []int) (int, error) {
	if _, err := w.WriteToUDPAddrPort(buf[:lengths[0]], w.dest); err != nil {
		return 0, err
	}
	return 1, nil
}

func (plainWriter) mode() string { return modePortable }
