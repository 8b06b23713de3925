// Package steer connects the controller of package follow to the clock, the
// session's output and a socket for the receivers' reports.
package steer

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"example.com/flutecast/flute/feedback"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/pace"
	"example.com/flutecast/internal/repairwire"
	"example.com/flutecast/internal/trust"
	"example.com/flutecast/sender/internal/follow"
)

// Config sets up a Steering. Its functions are called from its own goroutines.
type Config struct {
	follow.Config // less Run and Port

	Write    func(buf []byte, lengths []int) error
	Overhead int         // bytes that lower layers add to a datagram
	Pacer    *pace.Pacer // whose rate it sets
	Mailbox  *mcast.Mailbox
	Key      *trust.GroupKey       // if set, it must have authenticated every report
	Accept   func(netip.Addr) bool // nil takes reports from anywhere

	// OnAnswer is told of an answer to the roll, and whether it had the key.
	OnAnswer func(id, name string, from netip.Addr, authentic bool)
	// OnLoss is told the loss that repair symbols should make up for, and how many have it.
	OnLoss func(share float64, receivers int)
}

// Steering is a session's pacer, and stands before its output. It is safe for concurrent use.
type Steering struct {
	cfg       Config
	news      chan struct{} // for Wait
	reading   sync.WaitGroup
	writeTime atomic.Int64 // nanoseconds that a batch has taken of late
	tight     atomic.Bool  // a receiver's socket buffer has overflowed of late
	courtesy  pace.Courtesy

	// writing keeps probes in their place among the data. It comes before mu.
	writing sync.Mutex
	probe   feedback.Probe
	buf     []byte
	loss    float64
	lossy   int

	mu             sync.Mutex
	control        *follow.Controller
	fixed, survey  bool
	left           [][2]string // for OnLeft
	twins          []string    // for OnTwin
	packets, bytes int64       // in probes
}

// New starts to take reports. Probes leave only during Run.
func New(cfg Config) *Steering {
	s := &Steering{cfg: cfg, news: make(chan struct{}, 1)}
	control := cfg.Config
	control.Run, control.Port = rand.Uint32(), cfg.Mailbox.Port()
	control.OnLeft = func(id, why string) { s.left = append(s.left, [2]string{id, why}) }
	control.OnTwin = func(id string) { s.twins = append(s.twins, id) }
	s.control = follow.New(control, time.Now())
	s.reading.Go(s.read)
	return s
}

// Close closes the mailbox.
func (s *Steering) Close() {
	s.cfg.Mailbox.Close()
	s.reading.Wait()
}

// Fix sets the rate, where 0 is no limit. With a negative one it follows the receivers.
func (s *Steering) Fix(bitsPerSecond int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.control.Fix(bitsPerSecond)
	if s.fixed = bitsPerSecond >= 0; s.fixed {
		s.cfg.Pacer.SetRate(bitsPerSecond)
	}
	s.apply()
}

// Survey has the probes say that the sender asks questions at the TCP port of their
// number. It reports false, and does nothing, if that is not this one.
func (s *Steering) Survey(port uint16) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.survey = port == s.cfg.Mailbox.Port()
	return s.survey
}

// apply is called under mu.
func (s *Steering) apply() {
	if !s.fixed {
		s.cfg.Pacer.SetRate(s.control.Rate())
	}
	select {
	case s.news <- struct{}{}:
	default:
	}
}

// Run sends the probes that no batch takes along, until ctx ends.
func (s *Steering) Run(ctx context.Context) {
	// While data flows, the batches come first, and this rarely has anything to do.
	const grace, longest = 2 * time.Millisecond, 50 * time.Millisecond
	for timer := time.NewTimer(0); ; {
		select {
		case <-timer.C:
		case <-ctx.Done():
			return
		}
		s.writing.Lock()
		due := s.probeIfDue()
		s.writing.Unlock()
		timer.Reset(min(time.Until(due)+grace, longest))
	}
}

// probeIfDue is called under writing, and returns when the next is due.
func (s *Steering) probeIfDue() time.Time {
	s.mu.Lock()
	now := time.Now()
	if due := s.control.Due(); now.Before(due) {
		s.mu.Unlock()
		return due
	}
	s.control.Probe(&s.probe, now)
	s.tight.Store(s.control.Overflowing(now))
	s.apply()
	s.probe.Survey = s.survey
	s.buf = s.probe.Append(s.buf[:0])
	s.packets, s.bytes = s.packets+1, s.bytes+int64(len(s.buf)+s.cfg.Overhead)
	due, left := s.control.Due(), s.left
	loss, lossy := s.control.Loss()
	s.left = nil
	s.mu.Unlock()

	_ = s.cfg.Write(s.buf, []int{len(s.buf)}) // the session tells of a network that is down
	for _, l := range left {
		s.cfg.OnLeft(l[0], l[1])
	}
	if loss != s.loss || lossy != s.lossy {
		s.loss, s.lossy = loss, lossy
		s.cfg.OnLoss(loss, lossy)
	}
	return due
}

// Burst returns the most wire bytes for the next batch. Where a write takes long
// whatever its size, as toward many containers on one machine, small batches could
// never reach the rate, and so never show that more is possible. A socket buffer that
// overflows is spared those.
func (s *Steering) Burst() int {
	const largest = 192 << 10
	if s.tight.Load() {
		return s.cfg.Pacer.Burst()
	}
	slowWrites := 2 * time.Duration(s.writeTime.Load()).Seconds() * float64(s.cfg.Pacer.Rate()) / 8
	return max(s.cfg.Pacer.Burst(), int(min(slowWrites, largest)))
}

// Wait returns when no receiver holds the batch up, and the rate allows it.
func (s *Steering) Wait(ctx context.Context, wireBytes int) error {
	for !s.admits(wireBytes) {
		select {
		case <-s.news:
		case <-time.After(time.Millisecond): // a pause ends by itself
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	if s.tight.Load() {
		s.courtesy.GiveWay()
	}
	return s.cfg.Pacer.Wait(ctx, wireBytes)
}

func (s *Steering) admits(wireBytes int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.control.Admits(wireBytes, time.Now())
}

// Write sends a batch, after a probe if one is due.
func (s *Steering) Write(buf []byte, lengths []int) error {
	defer s.timeWrite(time.Now())
	s.writing.Lock()
	defer s.writing.Unlock()
	s.probeIfDue()
	if err := s.cfg.Write(buf, lengths); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.control.Sent(len(lengths), len(buf)+len(lengths)*s.cfg.Overhead, time.Now())
	return nil
}

func (s *Steering) timeWrite(start time.Time) {
	const memory, longest = 8, 20 * time.Millisecond // so that one stall changes little
	mean := s.writeTime.Load()
	s.writeTime.Store(mean + (int64(min(time.Since(start), longest))-mean)/memory)
}

func (s *Steering) read() {
	for buf := make([]byte, 1024); ; {
		d, err := s.cfg.Mailbox.Read(buf)
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil: // Windows refuses a long datagram
			time.Sleep(time.Millisecond)
		case s.cfg.Accept == nil || s.cfg.Accept(d.Source.Addr()):
			s.take(&d)
		}
	}
}

func (s *Steering) take(d *mcast.Datagrams) {
	var r feedback.Report
	n, err := r.Parse(d.Data)
	if err != nil {
		return
	}
	from := d.Source.Addr().WithZone("")
	if s.cfg.Key != nil && !repairwire.Sealed(s.cfg.Key, d.Data[:n], d.Data[n:]) {
		if r.ID != "" {
			s.cfg.OnAnswer(r.ID, r.Name, from, false)
		}
		return
	}
	s.mu.Lock()
	now := time.Now()
	enrolled := s.control.Report(&r, now.Add(-d.Age(now)), now)
	s.apply()
	twins := s.twins
	s.twins = nil
	s.mu.Unlock()
	for _, id := range twins {
		s.cfg.OnTwin(id)
	}
	if enrolled {
		s.cfg.OnAnswer(r.ID, r.Name, from, true)
	}
}

// Probes returns how many have been sent, and their bytes on the wire.
func (s *Steering) Probes() (packets, wireBytes int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.packets, s.bytes
}

// Progress changes while any receiver works off a backlog or stores files.
func (s *Steering) Progress() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.control.Progress()
}

// Member tells what a receiver has lost, and whether it limits the rate.
func (s *Steering) Member(id string) (loss float64, limits bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.control.Member(id)
}

// Heard tells what share of the packets a receiver has had, whether it is silent, and whether it was left to catch up.
func (s *Steering) Heard(id string) (share float64, silent, left bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.control.Heard(id, time.Now())
}
