package server

import (
	"context"
	"fmt"
	"time"

	"example.com/flutecast/internal/database"
	"example.com/flutecast/internal/disk"
	"example.com/flutecast/internal/mcast"
)

// The active server looks at itself this often, and offers its place after so many faults in a row.
const (
	fitnessEvery = time.Second
	unfitLooks   = 3
)

// fit checks what may have failed on this machine alone. A standby makes the same
// check before it accepts an offer, so a fault that all share moves nothing.
func (s *Server) fit(ctx context.Context) error {
	if err := disk.Probe(string(s.cfg.Data)); err != nil {
		return fmt.Errorf("the data folder takes no writes: %w", err)
	}
	if err := mcast.CheckLink(s.cfg.Interface); err != nil {
		return err
	}
	return s.shared.Reach(ctx)
}

// awaitRelief returns the fault for which a standby is ready to take over, or nil when the term or the server ends.
func (s *Server) awaitRelief(term *database.Term) error {
	ctx, cancel := context.WithCancel(s.stopping)
	defer cancel()
	defer term.AfterEnd(cancel)()
	for faults, offered := 0, false; pause(ctx, fitnessEvery); {
		fault := s.fit(ctx)
		if faults++; fault == nil {
			faults = 0
		}
		if unfit := faults >= unfitLooks; unfit || offered {
			accepted, err := term.Offer(ctx, unfit)
			if accepted {
				return fault
			}
			offered = unfit || err != nil
		}
	}
	return nil
}

// considerOffer is for a standby.
func (s *Server) considerOffer(ctx context.Context) {
	if !s.shared.Cluster.Offered() || time.Since(s.considered) < fitnessEvery {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, fitnessEvery) // it must go on watching the lease
	defer cancel()
	if s.fit(ctx) == nil {
		_ = s.shared.Cluster.Accept(ctx) // or else the offer stands
	}
	s.considered = time.Now()
}

// watchBucket keeps a standby's metric of the bucket true.
func (s *Server) watchBucket() {
	for pause(s.stopping, fitnessEvery) {
		if s.parts.Load() == nil {
			_ = s.shared.Reach(s.stopping) // the bucket remembers it
		}
	}
}

// pause reports whether ctx is still alive after d.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
