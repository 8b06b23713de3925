package server

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"example.com/flutecast/cmd/flutecast/internal/metrics"
	"example.com/flutecast/cmd/flutecast/internal/shared"
	"example.com/flutecast/internal/database"
)

const (
	// On SIGTERM, requests get this long to finish, and a standby takes over after that long at most.
	handoverGrace, handoverLimit = 250 * time.Millisecond, time.Second
	// A server that cannot do the job leaves the others this long to try.
	othersFirst = 2 * time.Second
)

// Why a server is a standby, in words that anyone may read.
const (
	otherActive    = "another server is active"
	noDatabase     = "the database does not answer"
	cannotTakeOver = "it could not take over, and its log has the cause"
	changingRole   = "its role is changing"
)

// election is a server's part in choosing the active one.
type election struct {
	shared     *shared.State // nil with SQLite
	reason     atomic.Pointer[string]
	terms      atomic.Int64 // in which this process has been active
	considered time.Time    // the active one's offer
}

// join becomes the active server at once if no other is, and from then on whenever no other is.
func (s *Server) join(ctx context.Context, opts Options) (err error) {
	if s.shared, err = shared.Open(ctx, s.cfg); err != nil {
		return err
	}
	s.onClose(func() error { s.shared.Close(); return nil })
	if err := s.shared.Join(ctx); err != nil {
		return err
	}
	if opts.lease > 0 {
		s.shared.Cluster.Lengthen(opts.lease)
	}
	s.reason.Store(new(changingRole))
	if err := s.campaign(ctx); err != nil && !errors.Is(err, database.ErrStandby) && !database.Passing(err) {
		return err
	}
	var running sync.WaitGroup
	running.Go(s.takeTurns)
	running.Go(s.watchBucket)
	s.onClose(func() error { running.Wait(); return s.stepDown() })
	return nil
}

func (s *Server) takeTurns() {
	for ctx := s.stopping; ctx.Err() == nil; {
		if p := s.parts.Load(); p != nil && !s.lead(p.term) {
			return
		}
		switch err := s.campaign(ctx); {
		case err == nil:
		case errors.Is(err, database.ErrNewer): // it could never take over, and must not look as if it could
			s.fail(err)
			return
		case *s.reason.Load() == cannotTakeOver:
			pause(ctx, othersFirst)
		default:
			pause(ctx, database.CampaignEvery)
		}
	}
}

// lead returns when the server is a standby again, or with false when it is stopping.
func (s *Server) lead(term *database.Term) bool {
	fault := s.awaitRelief(term)
	if s.stopping.Err() != nil {
		return false
	}
	s.log.Warn("stepping down", "error", cmp.Or(fault, term.Held()))
	if fault != nil {
		defer pause(s.stopping, othersFirst)
		defer term.Resign()
		defer s.hurry()()
	}
	if err := s.deactivate(); err != nil {
		s.log.Warn("closing failed", "error", err)
	}
	return true
}

// campaign makes one attempt to become the active server.
func (s *Server) campaign(ctx context.Context) error {
	term, err := s.shared.Cluster.Campaign(ctx)
	switch {
	case errors.Is(err, database.ErrStandby):
		if s.standBy(otherActive) {
			s.log.Info("standing by, as " + otherActive)
		}
		s.considerOffer(ctx)
		return err
	case err != nil:
		if ctx.Err() == nil && s.standBy(noDatabase) {
			s.log.Error("standing by, as "+noDatabase, "error", err)
		}
		return err
	}
	s.standBy(changingRole)
	began := time.Now()
	if err := s.activate(ctx, term); err != nil {
		term.Resign()
		if s.standBy(cannotTakeOver); ctx.Err() == nil {
			s.log.Error("could not take over", "error", err)
		}
		return err
	}
	s.terms.Add(1)
	s.log.Info("this server is now the active one", "term", term.Number(), "took", time.Since(began).Round(time.Millisecond))
	return nil
}

// standBy reports whether the reason is a new one.
func (s *Server) standBy(reason string) bool { return *s.reason.Swap(&reason) != reason }

// stepDown stores what is queued, and then hands over.
func (s *Server) stepDown() error {
	if p := s.parts.Load(); p != nil {
		defer p.term.Resign()
	}
	return s.deactivate()
}

// hurry keeps a stop from holding up the standby: what is still running then is fenced off.
func (s *Server) hurry() (stop func() bool) {
	return time.AfterFunc(handoverLimit, s.termNow().Resign).Stop
}

func (s *Server) termNow() *database.Term {
	if p := s.parts.Load(); p != nil {
		return p.term
	}
	return nil
}

// role returns nothing for a server that has no standby. It is given what active returned.
func (s *Server) role(p *parts) (role, reason string) {
	switch {
	case s.shared == nil:
		return "", ""
	case p != nil:
		return "active", ""
	}
	return "standby", *s.reason.Load()
}

func (s *Server) readRole(p *parts) *metrics.Role {
	if s.shared == nil {
		return nil
	}
	_, reason := s.role(p)
	return &metrics.Role{Active: p != nil, Terms: s.terms.Load(), DatabaseUp: reason != noDatabase, StorageUp: s.shared.Bucket.Err() == nil}
}
