package mbms

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/wire"
	"example.com/flutecast/xmb"
)

// standing is a group's pre-established session.
type standing struct {
	group  *directory.Group
	users  atomic.Int32        // broadcasts on it
	turn   *semaphore.Weighted // guards the rest; a lock that one can give up waiting for
	ended  bool
	bearer *bearer
}

// revive returns a copy of a pre-established session, after making it anew if
// the BM-SC no longer has it active.
func (b *Broadcaster) revive(ctx context.Context, s *standing) (*bearer, error) {
	if err := s.turn.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer s.turn.Release(1)
	if s.ended {
		return nil, errors.New("the group has changed")
	}
	if br := s.bearer; br != nil {
		session, err := b.BMSC.Session(ctx, br.service.ID, br.session)
		switch {
		case err == nil && session.State == xmb.StateActive:
			if err := b.read(ctx, br, session); err != nil {
				return nil, err
			}
		case err != nil && !notFound(err):
			return nil, err
		default:
			b.discard(br.service)
			s.bearer = nil
		}
	}
	if s.bearer == nil {
		br, err := b.establish(ctx, s.group, wire.Normal, time.Time{})
		if err != nil {
			return nil, err
		}
		br.standing, s.bearer = s, br
	}
	shared := *s.bearer
	return &shared, nil
}

// standingOf returns nil unless the group is pre-established, with the areas that it has now.
func (b *Broadcaster) standingOf(g *directory.Group) *standing {
	b.mu.Lock()
	defer b.mu.Unlock()
	if g == nil || !g.PreEstablished {
		return nil
	}
	if b.standing[g.ID] == nil {
		b.standing[g.ID] = &standing{group: g, turn: semaphore.NewWeighted(1)}
	}
	if s := b.standing[g.ID]; slices.Equal(s.group.Areas, g.Areas) {
		return s
	}
	return nil
}

// endStanding ends the sessions that the directory no longer calls for, once no
// broadcast may be using them, or all when ctx has ended.
func (b *Broadcaster) endStanding(ctx context.Context) {
	b.mu.Lock()
	all := maps.Clone(b.standing)
	b.mu.Unlock()
	for id, s := range all {
		if ctx.Err() == nil && (b.standingOf(b.core.Directory().Group(id)) == s || s.users.Load() > 0) {
			continue
		}
		_ = s.turn.Acquire(context.Background(), 1) // it cannot fail
		if s.ended = true; s.bearer != nil {
			b.dispose(ctx, s.bearer.service)
		}
		s.turn.Release(1)
		b.mu.Lock()
		delete(b.standing, id)
		b.mu.Unlock()
	}
}

// maintain deletes leftover services and keeps the pre-established sessions up.
func (b *Broadcaster) maintain(ctx context.Context) {
	defer b.endStanding(ctx)
	for wait := 100 * time.Millisecond; sleep(ctx, wait); wait = min(4*wait, maintenanceInterval) {
		if b.Unavailable() != "" {
			continue
		}
		b.mu.Lock()
		leftover := b.leftover
		b.leftover = nil
		b.mu.Unlock()
		for _, s := range leftover {
			b.dispose(ctx, s)
		}
		b.endStanding(ctx)
		for _, g := range b.core.Directory().Groups {
			if s := b.standingOf(g); s != nil {
				call, cancel := context.WithTimeout(ctx, callTimeout)
				if _, err := b.revive(call, s); err != nil {
					b.core.Logger.Debug("no pre-established MBMS session yet", "group", g.ID, "error", err)
				}
				cancel()
			}
		}
	}
}
