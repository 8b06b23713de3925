package session

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"example.com/flutecast/internal/mcast"
)

const (
	// The pause between tries is as long as the stall has lasted, within these.
	leastPause, mostPause = 200 * time.Microsecond, 100 * time.Millisecond
	// A shorter stall, such as a firewall's drop of one packet, is not worth a warning.
	quietStall = 100 * time.Millisecond
	// A network that has never taken a packet is more likely wrong than away.
	firstDowntime = 10 * time.Second
	// When every file has left, the packets that close the session get this long.
	lastDowntime = time.Second
)

var errOnlyClosing = errors.New("nothing but the end of the session is left to send")

// stall is a time in which a passing fault keeps Run from sending.
type stall struct {
	since  time.Time
	err    error
	warned bool
}

// Err returns the fault that Run is waiting out, or nil.
func (s *Session) Err() error {
	if st := s.stall.Load(); st != nil && st.warned {
		return st.err
	}
	return nil
}

// deliver writes the batch, and waits out the network's faults.
func (s *Session) deliver(ctx context.Context) error {
	data, lengths := s.batch.Data, s.batch.Lengths
	for {
		err := s.cfg.Write(data, lengths)
		if err == nil {
			return nil
		}
		outage, passing := errors.AsType[*mcast.Outage](err)
		if !passing {
			return err
		}
		if outage.Sent > 0 {
			s.resume()
		}
		for _, n := range lengths[:outage.Sent] {
			data = data[n:]
		}
		lengths = lengths[outage.Sent:]
		if err := s.endure(ctx, err); err != nil {
			return err
		}
	}
}

// endure pauses before the next try, or returns the reason to give up.
func (s *Session) endure(ctx context.Context, cause error) error {
	st := stall{since: time.Now()}
	if earlier := s.stall.Load(); earlier != nil {
		st = *earlier
	}
	lasted := time.Since(st.since)
	if st.err = cause; !st.warned && lasted >= quietStall {
		st.warned = true
		s.cfg.Logger.Warn("cannot send; still trying", "error", cause)
	}
	s.stall.Store(&st)

	s.mu.Lock()
	limit, over := s.downtime, s.finishing && s.machine.Pending() == 0
	if s.stats.Packets == 0 {
		limit = min(limit, firstDowntime)
	}
	s.mu.Unlock()
	switch {
	case over && lasted >= lastDowntime && !slices.ContainsFunc(s.batch.Events, func(e Event) bool { return e.Kind == RoundSent || e.Kind == Failed }):
		return errOnlyClosing
	case limit > 0 && lasted >= limit:
		return fmt.Errorf("nothing could be sent for %v: %w", limit, cause)
	}
	select {
	case <-time.After(min(max(lasted, leastPause), mostPause)):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// resume ends a stall.
func (s *Session) resume() {
	if s.stall.Load() == nil {
		return
	}
	if st := s.stall.Swap(nil); st.warned {
		s.cfg.Logger.Info("sending again", "after", time.Since(st.since).Round(time.Millisecond))
	}
}
