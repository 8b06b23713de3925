// Package tcpflow keeps a large transfer from filling the network's queues.
//
// Left alone, TCP fills every buffer on its path, and an emergency that shares
// the link then waits behind those bytes whatever rank we give it. So a transfer
// may have only as much in flight as its path delivers in two round trips and a
// little more. The socket's send buffer enforces that. It works on Linux alone.
package tcpflow

import (
	"crypto/tls"
	"io"
	"net"
	"net/netip"
	"sync"
	"time"
)

const (
	// slack is the queue that a transfer may build, beyond one round trip.
	slack = 8 * time.Millisecond
	// period is the least time over which a rate is measured.
	period = 25 * time.Millisecond

	firstWindow = 16 << 10
	minPiece    = 4 << 10
	// minSegments in flight keep the peer from delaying its acknowledgements.
	minSegments = 4
)

// sample is what the kernel knows of a connection.
type sample struct {
	acked   uint64
	minRTT  time.Duration
	segment int
}

// window is the state machine that sizes what may be in flight.
type window struct {
	size  int
	since time.Time
	acked uint64
	base  time.Duration // the round trip of the empty path
}

func (w *window) due(now time.Time) bool { return now.Sub(w.since) >= max(period, w.base) }

func (w *window) update(now time.Time, s sample) {
	next := firstWindow
	if w.size > 0 {
		rate := float64(s.acked-w.acked) / now.Sub(w.since).Seconds()
		next = int(min(max(rate*(2*s.minRTT+slack).Seconds(), float64(w.size)/2), float64(w.size)*4, 1<<28))
	}
	*w = window{size: max(next, minSegments*s.segment), since: now, acked: s.acked, base: s.minRTT}
}

// Reader passes a transfer's bytes on in pieces that fit its window.
type Reader struct {
	r      io.Reader
	conn   *net.TCPConn // nil if it cannot be steered
	peer   netip.Addr
	mu     sync.Mutex
	window window
}

// NewReader returns r for sending on conn, which may be nil. The caller must call Close.
func NewReader(r io.Reader, conn net.Conn) *Reader {
	f := &Reader{r: r}
	f.Bind(conn)
	return f
}

// Bind names the connection, for a caller that learns it late.
func (f *Reader) Bind(conn net.Conn) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.conn != nil && f.window.size > 0 {
		lift(f.conn)
	}
	f.conn, f.window = plain(conn), window{}
	if f.conn != nil {
		remote, _ := f.conn.RemoteAddr().(*net.TCPAddr)
		f.peer = remote.AddrPort().Addr()
	}
}

func (f *Reader) Read(p []byte) (int, error) { return f.r.Read(p[:f.piece(len(p))]) }

// piece is half a window, because the kernel takes a whole write even if that overfills the buffer.
func (f *Reader) piece(most int) int {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.conn == nil {
		return most
	}
	if now := time.Now(); f.window.due(now) {
		s, ok := measure(f.conn)
		if !ok {
			return most
		}
		s.minRTT = paths.shortest(f.peer, s.minRTT, now)
		f.window.update(now, s)
		limit(f.conn, f.window.size)
	}
	return min(most, max(minPiece, f.window.size/2))
}

// Close gives the connection its usual buffer back, for whatever it carries next.
func (f *Reader) Close() error {
	f.Bind(nil)
	return nil
}

func plain(conn net.Conn) *net.TCPConn {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	tcp, _ := conn.(*net.TCPConn)
	return tcp
}

// paths remembers each peer's shortest round trip. A connection that opens while
// the link is busy would otherwise take the queue for distance, and add to it.
var paths pathMemory

type pathMemory struct {
	mu    sync.Mutex
	since time.Time
	rtts  map[netip.Addr]time.Duration
}

func (m *pathMemory) shortest(peer netip.Addr, rtt time.Duration, now time.Time) time.Duration {
	const forgetAfter, maxPeers = 5 * time.Minute, 1 << 16
	m.mu.Lock()
	defer m.mu.Unlock()
	if now.Sub(m.since) > forgetAfter || len(m.rtts) >= maxPeers {
		m.since, m.rtts = now, map[netip.Addr]time.Duration{}
	}
	if known, ok := m.rtts[peer]; ok {
		rtt = min(rtt, known)
	}
	m.rtts[peer] = rtt
	return rtt
}

// Watch makes conn fail once what it sent has gone unacknowledged for so long,
// where the system would try for a quarter of an hour. Zero ends the watch.
func Watch(conn net.Conn, patience time.Duration) {
	if tcp := plain(conn); tcp != nil {
		watch(tcp, patience)
	}
}
