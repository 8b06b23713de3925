package model

import (
	"context"
	"net"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"
)

const (
	dialTime = 6 * time.Second
	// deadAfter is when TCP's keep-alive gives a connection up.
	deadAfter = 150 * time.Second
)

// listener is a TCP port on every address of a host.
type listener struct {
	host     *host
	port     uint16
	accepted chan net.Conn
	closed   chan struct{}
}

func (h *host) listen(port uint16) *listener {
	h.net.mu.Lock()
	defer h.net.mu.Unlock()
	l := &listener{h, h.freePort(port), make(chan net.Conn), make(chan struct{})}
	h.net.listeners = append(h.net.listeners, l)
	return l
}

func (l *listener) Addr() net.Addr { return &net.TCPAddr{IP: net.IPv4zero, Port: int(l.port)} }

func (l *listener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.accepted:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error {
	n := l.host.net
	n.mu.Lock()
	defer n.mu.Unlock()
	if i := slices.Index(n.listeners, l); i >= 0 {
		n.listeners = slices.Delete(n.listeners, i, i+1)
		close(l.closed)
	}
	return nil
}

// client returns the HTTP client of a new process.
func (h *host) client() *http.Client {
	return &http.Client{Transport: &http.Transport{DialContext: h.dial, IdleConnTimeout: 30 * time.Second}}
}

func (h *host) dial(ctx context.Context, _, address string) (net.Conn, error) {
	to, err := netip.ParseAddrPort(address)
	if err != nil {
		return nil, err
	}
	n := h.net
	fail := func(err error) (net.Conn, error) { return nil, &net.OpError{Op: "dial", Net: "tcp", Err: err} }
	var server *host
	if !n.await(ctx.Done(), dialTime, func() bool {
		i := slices.IndexFunc(n.hosts, func(other *host) bool { return other.addr == to.Addr() && h.reaches(other) })
		if i >= 0 {
			server = n.hosts[i]
		}
		return i >= 0
	}) {
		return fail(os.ErrDeadlineExceeded)
	}
	n.mu.Lock()
	i := slices.IndexFunc(n.listeners, func(l *listener) bool { return l.host == server && l.port == to.Port() })
	if i < 0 {
		n.mu.Unlock()
		return fail(syscall.ECONNREFUSED)
	}
	l := n.listeners[i]
	s, near, far := newStream(h, server, netip.AddrPortFrom(h.addr, h.freePort(0)), to)
	n.mu.Unlock()
	select {
	case l.accepted <- far:
		return near, nil
	case <-l.closed:
		s.reset()
		return fail(syscall.ECONNREFUSED)
	}
}

// await reports whether ready, which is called under the lock, came true within a limit and before stop.
func (n *network) await(stop <-chan struct{}, limit time.Duration, ready func() bool) bool {
	for end := time.Now().Add(limit); ; {
		n.mu.Lock()
		ok, changed := ready(), n.changed
		n.mu.Unlock()
		if ok {
			return true
		}
		select {
		case <-changed:
		case <-stop:
			return false
		case <-time.After(time.Until(end)):
			return false
		}
	}
}

// stream is a TCP connection. While its ends cannot reach each other, it is silent.
type stream struct {
	hosts  [2]*host
	addrs  [2]netip.AddrPort
	reset  func()
	closed chan struct{}
}

type streamEnd struct {
	net.Conn
	local, remote netip.AddrPort
}

func (e streamEnd) LocalAddr() net.Addr  { return net.TCPAddrFromAddrPort(e.local) }
func (e streamEnd) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(e.remote) }

// newStream is called under the lock.
func newStream(client, server *host, from, to netip.AddrPort) (s *stream, near, far net.Conn) {
	n := client.net
	near, a := net.Pipe()
	far, b := net.Pipe()
	s = &stream{hosts: [2]*host{client, server}, addrs: [2]netip.AddrPort{from, to}, closed: make(chan struct{})}
	s.reset = sync.OnceFunc(func() {
		close(s.closed)
		a.Close()
		b.Close()
		n.mu.Lock()
		defer n.mu.Unlock()
		delete(n.streams, s)
	})
	n.streams[s] = struct{}{}
	go s.carry(a, b)
	go s.carry(b, a)
	return s, streamEnd{near, from, to}, streamEnd{far, to, from}
}

func (s *stream) carry(from, to net.Conn) {
	defer s.reset()
	open := func() bool {
		a, b := s.hosts[0], s.hosts[1]
		return a.reaches(b) && a.addr == s.addrs[0].Addr() && b.addr == s.addrs[1].Addr()
	}
	for buf := make([]byte, 4<<10); ; {
		n, err := from.Read(buf)
		if time.Sleep(latency); !s.hosts[0].net.await(s.closed, deadAfter, open) || err != nil {
			return
		}
		if _, err := to.Write(buf[:n]); err != nil {
			return
		}
	}
}

// resetStreams breaks all of a host's connections.
func (h *host) resetStreams() {
	var own []*stream
	h.net.mu.Lock()
	for s := range h.net.streams {
		if slices.Contains(s.hosts[:], h) {
			own = append(own, s)
		}
	}
	h.net.mu.Unlock()
	for _, s := range own {
		s.reset()
	}
}
