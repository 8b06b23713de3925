// Package tcpflow keeps a large transfer from filling the network's queues.
//
// Left alone, TCP fills every buffer on its path, and an emergency that shares
// the link then waits behind those bytes whatever rank we give it. So a transfer
// may have only as much in flight as its path delivers in two round trips and a
// little more. It works on Linux alone.
package tcpflow

import (
	"crypto/tls"
	"io"
	"math"
	"net"
	"net/netip"
	"sync"
	"time"
)

const (
	// slack is the queue that a transfer may build, beyond one round trip.
	slack = 6 * time.Millisecond
	// period is the least time over which a rate is measured.
	period = 25 * time.Millisecond

	firstWindow = 16 << 10
	minPiece    = 2 * 1448 // two full segments, which a peer acknowledges at once

	// A full window is looked at again within these bounds.
	minPause, maxPause = 250 * time.Microsecond, 20 * time.Millisecond
	// stalled is how long a transfer is held back for one piece. After that it may
	// fill its socket, so that the caller's write deadline finds a peer that is gone.
	stalled = 2 * time.Second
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
	rate  float64 // bytes a second
	since time.Time
	acked uint64
	base  time.Duration // the round trip of the empty path
}

func (w *window) due(now time.Time) bool { return now.Sub(w.since) >= max(period, w.base) }

func (w *window) update(now time.Time, s sample) {
	next, rate := firstWindow, firstWindow/minPause.Seconds()
	if w.size > 0 {
		rate = float64(s.acked-w.acked) / now.Sub(w.since).Seconds()
		next = int(min(max(rate*(2*s.minRTT+slack).Seconds(), float64(w.size)/2), float64(w.size)*4, 1<<28))
	}
	// The extra segment is one whose acknowledgement the peer may delay.
	*w = window{size: max(next, minPiece+s.segment), rate: rate, since: now, acked: s.acked, base: s.minRTT}
}

// room returns how many bytes may follow those in flight, or else when to ask again.
func (w *window) room(inFlight int) (int, time.Duration) {
	if free := w.size - inFlight; free >= minPiece {
		return free, 0
	}
	drain := 0.6 * float64(inFlight) / max(w.rate, 1) // leaves enough to keep the link busy
	return 0, max(minPause, time.Duration(min(drain, maxPause.Seconds())*float64(time.Second)))
}

// Reader passes a transfer's bytes on in pieces that fit its window.
type Reader struct {
	r      io.Reader
	conn   *net.TCPConn // nil if it cannot be steered
	peer   netip.Addr
	mu     sync.Mutex
	window window
	stuck  bool // it is let through until its window has room again
}

// NewReader returns r for sending on conn, which may be nil.
func NewReader(r io.Reader, conn net.Conn) *Reader {
	f := &Reader{r: r}
	f.Bind(conn)
	return f
}

// Bind names the connection, for a caller that learns it late.
func (f *Reader) Bind(conn net.Conn) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.conn, f.window, f.stuck = plain(conn), window{}, false
	if f.conn != nil {
		remote, _ := f.conn.RemoteAddr().(*net.TCPAddr)
		f.peer = remote.AddrPort().Addr()
	}
}

func (f *Reader) Read(p []byte) (int, error) {
	for began := time.Now(); ; {
		room, pause := f.room(began)
		if pause == 0 {
			return f.r.Read(p[:min(len(p), room)])
		}
		time.Sleep(pause)
	}
}

func (f *Reader) room(waitingSince time.Time) (int, time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	inFlight, ok := unacknowledged(f.conn)
	if !ok {
		return math.MaxInt, 0
	}
	now := time.Now()
	if f.window.due(now) {
		if s, ok := measure(f.conn); ok {
			s.minRTT = paths.shortest(f.peer, s.minRTT, now)
			f.window.update(now, s)
		}
	}
	room, pause := f.window.room(inFlight)
	if f.stuck = pause > 0 && (f.stuck || now.Sub(waitingSince) > stalled); f.stuck {
		return math.MaxInt, 0
	}
	return room, pause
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
