package session

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"example.com/flutecast/flute"
)

const unpacedBurst = 64 << 10

// virtualClock is an Output with time of its own, as a capture has.
type virtualClock interface {
	Now() time.Time
	Skip(time.Duration)
}

// Run sends until ctx ends, Output fails for good, or all is sent after Finish. It waits
// out passing faults, for Transfer.Downtime. A later Run carries on where it stopped.
func (s *Session) Run(ctx context.Context) error {
	defer func() {
		s.stall.Store(nil)
		s.mu.Lock()
		defer s.mu.Unlock()
		s.machine.Pause()
	}()
	for ctx.Err() == nil {
		if s.idle() {
			wake, done := s.fill()
			if done {
				return nil
			}
			if s.idle() {
				s.resume()
				s.sleep(ctx, wake)
				continue
			}
		}
		if err := s.flush(ctx); errors.Is(err, errOnlyClosing) {
			return nil
		} else if err != nil {
			return err
		}
	}
	return ctx.Err()
}

func (s *Session) idle() bool {
	return len(s.batch.Lengths)+len(s.batch.Events) == 0 && s.batch.Postponed == nil
}

// moved reports whether Output sends from another address than when it was last asked.
func (s *Session) moved() bool {
	out, ok := s.cfg.Output.(interface{ Source() netip.AddrPort })
	if !ok {
		return false
	}
	was := s.source
	s.source = out.Source()
	return s.source != was
}

func (s *Session) now() time.Time {
	if clock, ok := s.cfg.Output.(virtualClock); ok {
		return clock.Now()
	}
	return s.cfg.Clock()
}

func (s *Session) fill() (wake time.Time, done bool) {
	burst := unpacedBurst
	if s.cfg.Pacer != nil {
		burst = s.cfg.Pacer.Burst()
	}
	moved := s.moved()
	if moved && s.cfg.Moved != nil {
		s.cfg.RepairURL = s.cfg.Moved()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if moved {
		s.machine.Renew(s.cfg.RepairURL)
	}
	now := s.now()
	wake = s.machine.Fill(&s.batch, now, burst)
	if s.shelf != nil {
		s.shelf.note(s.batch.Events)
	}
	s.batch.Events, s.failures = append(s.batch.Events, s.failures...), nil
	if !s.idle() || !s.finishing || s.machine.Pending() > 0 {
		return wake, false
	}
	if !s.closed {
		s.closed = true
		s.machine.CloseSession(now)
		s.machine.Fill(&s.batch, now, burst)
	}
	return now, s.idle()
}

func (s *Session) sleep(ctx context.Context, until time.Time) {
	var due <-chan time.Time
	if !until.IsZero() {
		if clock, ok := s.cfg.Output.(virtualClock); ok {
			clock.Skip(until.Sub(clock.Now()))
			return
		}
		due = time.After(until.Sub(s.now()))
	}
	select {
	case <-due:
	case <-s.kick:
	case <-ctx.Done():
	}
}

// flush sends the batch and reports its events. If it fails, the batch is kept.
func (s *Session) flush(ctx context.Context) error {
	b := &s.batch
	wire := len(b.Data) + len(b.Lengths)*s.wire.Overhead
	if wire > 0 {
		if err := s.write(ctx, wire); err != nil {
			return err
		}
	}
	s.mu.Lock()
	s.stats.Packets += int64(len(b.Lengths))
	s.stats.WireBytes += int64(wire)
	s.stats.PayloadBytes += int64(b.SourceBytes)
	s.stats.RepairBytes += int64(b.RepairBytes)
	s.mu.Unlock()
	for _, e := range b.Events {
		s.report(e)
	}
	shortage := b.Postponed
	b.Lengths, b.Events, b.Postponed = b.Lengths[:0], b.Events[:0], nil
	if shortage == nil || b.SourceBytes+b.RepairBytes > 0 {
		s.resume()
	}
	if shortage != nil {
		return s.endure(ctx, shortage)
	}
	return nil
}

func (s *Session) write(ctx context.Context, wire int) error {
	s.mu.Lock()
	err := s.reserve(0)
	s.mu.Unlock()
	if err == nil && s.cfg.Pacer != nil {
		err = s.cfg.Pacer.Wait(ctx, wire)
	}
	if err != nil {
		return err
	}
	return s.deliver(ctx)
}

func (s *Session) report(e Event) {
	if e.Kind == flute.Repaired {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.jobs[e.Job]()
		delete(s.jobs, e.Job)
		return
	}
	if e.Kind == Failed {
		s.cfg.Logger.Debug("cannot send a file", "toi", e.TOI, "error", e.Err)
	}
	if s.cfg.OnEvent != nil {
		s.cfg.OnEvent(e)
	}
}
