package bmsc

import (
	"context"
	"fmt"
	"time"

	"example.com/flutecast/internal/disk"
)

// Disks and networks change without telling, so they are looked at this often.
const watchEvery = time.Second

// Health returns why the server cannot do its job at present, or nil. The text before
// the error's first colon names no file or address. Each call writes to the disk.
func (s *Server) Health() error {
	if err := s.store.Err(); err != nil {
		return fmt.Errorf("the BM-SC's database takes no writes: %w", err)
	}
	if s.crowded.Load() && s.space.ShortBy(0) > 0 {
		return disk.ErrFull
	}
	if err := disk.Probe(s.space.Dir); err != nil {
		return fmt.Errorf("the spool takes no writes: %w", err)
	}
	if err := *s.networkFault.Load(); err != nil {
		return fmt.Errorf("multicast cannot be sent: %w", err)
	}
	if err := s.sach.Err(); err != nil {
		return fmt.Errorf("the announcement channel has failed: %w", err)
	}
	if s.mb2 != nil {
		return s.mb2.Err()
	}
	return nil
}

// watch calls tend until the server closes.
func (s *Server) watch(tend func(context.Context)) {
	s.spawn(func() {
		tick := time.NewTicker(watchEvery)
		defer tick.Stop()
		for {
			select {
			case <-tick.C:
				tend(s.ctx)
			case <-s.ctx.Done():
				return
			}
		}
	})
}
