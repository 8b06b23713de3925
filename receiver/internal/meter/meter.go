// Package meter answers the roll calls of senders, and tells them what this
// receiver can take. Package feedback decides what to say, and when.
package meter

import (
	"math/rand/v2"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"example.com/flutecast/flute/feedback"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/repairwire"
	"example.com/flutecast/internal/standin"
	"example.com/flutecast/internal/trust"
)

const (
	maxSenders = 64
	forgetTime = time.Minute
	// Probes are not authenticated, so this bounds what forged ones can make a receiver send.
	mostReports = 2000 // a second
	// The kernel counts a drop before the probes that show the gap have been read.
	overflowTime = 10 * time.Millisecond
	writeTime    = 10 * time.Millisecond
)

// Config sets up Meters.
type Config struct {
	ID, Name string
	Key      *trust.GroupKey
	Listener *mcast.Listener
	Stored   func() uint32 // for feedback.Report
}

// Meters has a meter for each sender that probes. Count and Probe belong to the
// goroutine that takes the datagrams in. The rest may be called from any.
type Meters struct {
	cfg   Config
	probe feedback.Probe

	recentSource netip.AddrPort
	recent       *source // nil if recentSource sends no probes

	mu        sync.Mutex // Count reads sources without it, as only its own goroutine writes them
	sources   map[netip.AddrPort]*source
	conn      standin.UDPConn
	buf       []byte
	limit     *rate.Limiter
	stamped   bool
	drops     uint64
	droppedAt time.Time // when drops was last seen to grow
}

type source struct {
	*feedback.Meter
	run      uint32
	overhead int
	replyTo  netip.AddrPort
	probedAt time.Time
	lost     uint32
}

// New opens no socket before the first probe comes.
func New(cfg Config) *Meters {
	return &Meters{cfg: cfg, sources: map[netip.AddrPort]*source{}, limit: rate.NewLimiter(mostReports, 16)}
}

// Count notes a datagram that is not a probe.
func (m *Meters) Count(from netip.AddrPort, bytes int) {
	if len(m.sources) == 0 {
		return
	}
	if from != m.recentSource {
		m.recentSource, m.recent = from, m.sources[from]
	}
	if s := m.recent; s != nil {
		s.Count(bytes + s.overhead)
	}
}

// Probe answers a probe among d, if wanted says that its session is one of ours.
func (m *Meters) Probe(d *mcast.Datagrams, datagram []byte, wanted func(*feedback.Probe) bool) {
	p := &m.probe
	if p.Parse(datagram) != nil || p.Port == 0 || !wanted(p) {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.stamped && p.Alarms {
		m.stamped = true
		m.cfg.Listener.Stamp()
	}
	now := time.Now()
	s := m.sourceOf(d.Source, p, now)
	if s == nil {
		return
	}
	s.probedAt = now
	if report, due := s.Probe(p, now.Add(-d.Age(now)), now); due {
		if report.Lost != s.lost {
			report.Overflow, s.lost = m.overflowedSince(now.Add(-report.Hold-overflowTime), now), report.Lost
		}
		m.send(s, &report, now)
	}
}

func (m *Meters) overflowedSince(t, now time.Time) bool {
	if drops := m.cfg.Listener.Stats().KernelDrops; drops != m.drops {
		m.drops, m.droppedAt = drops, now
	}
	return m.droppedAt.After(t)
}

func (m *Meters) sourceOf(from netip.AddrPort, p *feedback.Probe, now time.Time) *source {
	if s := m.sources[from]; s != nil && s.run == p.Run {
		return s
	}
	delete(m.sources, from)
	m.recentSource, m.recent = netip.AddrPort{}, nil
	var oldest netip.AddrPort
	for at, s := range m.sources {
		if now.Sub(s.probedAt) > forgetTime {
			delete(m.sources, at)
		} else if !oldest.IsValid() || s.probedAt.Before(m.sources[oldest].probedAt) {
			oldest = at
		}
	}
	if len(m.sources) >= maxSenders {
		if now.Sub(m.sources[oldest].probedAt) < time.Second {
			return nil
		}
		delete(m.sources, oldest)
	}
	host := from.Addr()
	if host.Is6() && host.IsLinkLocalUnicast() {
		host = host.WithZone(m.cfg.Listener.Interface())
	}
	s := &source{
		Meter: feedback.NewMeter(m.cfg.ID, m.cfg.Name, rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))),
		run:   p.Run, overhead: mcast.Overhead(host), replyTo: netip.AddrPortFrom(host, p.Port),
	}
	m.sources[from] = s
	return s
}

// send gives up at once on any fault: another report follows soon.
func (m *Meters) send(s *source, r *feedback.Report, now time.Time) {
	if m.conn == nil {
		m.conn, _ = m.cfg.Listener.OpenReply()
	}
	if m.conn == nil || !m.limit.AllowN(now, 1) {
		return
	}
	r.Stored = uint8(m.cfg.Stored())
	if m.buf = r.Append(m.buf[:0]); m.cfg.Key != nil {
		m.buf = repairwire.Seal(m.cfg.Key, m.buf)
	}
	_ = m.conn.SetWriteDeadline(time.Now().Add(writeTime))
	_, _ = m.conn.WriteToUDPAddrPort(m.buf, s.replyTo)
}

// Watch tells senders that this receiver is only behind, and not dead, while its
// disk keeps it from their probes. It returns when done is closed.
func (m *Meters) Watch(done <-chan struct{}) {
	ticker := time.NewTicker(feedback.StallInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			m.tellStalls()
		case <-done:
			return
		}
	}
}

func (m *Meters) tellStalls() {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	for _, s := range m.sources {
		if since := now.Sub(s.probedAt); since < feedback.StallInterval || since > forgetTime || !m.cfg.Listener.Behind() {
			continue
		}
		if report, due := s.Stalled(now); due {
			m.send(s, &report, now)
		}
	}
}

// Close closes the socket.
func (m *Meters) Close() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.conn != nil {
		m.conn.Close()
	}
}
