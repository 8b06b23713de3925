package bmsc

import (
	"context"
	"slices"
	"time"

	"example.com/flutecast/bmsc/internal/store"
	"example.com/flutecast/internal/database"
)

// A sweep looks at every file, so sweeps are kept this far apart.
const minSweepGap = time.Second

func (n *session) sweepBy(t time.Time) {
	if n.sweepAt.IsZero() || t.Before(n.sweepAt) {
		n.sweepAt = t
		n.signal()
	}
}

// sweep releases the files whose time is up, and offers again those that failed.
func (n *session) sweep(now time.Time) {
	n.sweepAt = time.Time{}
	n.withholding.Store(false)
	closed := n.closed(now)
	if closed && !n.tallies.stale {
		n.sealTallies()
	} else if !closed && n.sealed {
		n.reopenTallies()
	}
	n.sealed = closed
	if closes := n.closesAt(); !closed && !closes.IsZero() {
		n.sweepAt = closes
	}
	for _, f := range n.files {
		expires := f.Sent.Add(n.server.cfg.Retention)
		switch {
		case closed && f.pushed():
			n.release(f)
		case f.Blob == "":
		case closed, !f.Sent.IsZero() && !now.Before(expires):
			n.release(f)
		default:
			if !f.Sent.IsZero() {
				n.sweepBy(later(expires, now.Add(minSweepGap)))
			}
			if !f.offered {
				n.offer(f)
			}
		}
	}
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// release frees a file's space. A listed file keeps its status and version.
func (n *session) release(f *file) {
	if f.pushed() {
		n.drop(f)
		return
	}
	n.withdraw(f)
	n.save(f)
}

// spare is a file that is kept only for repair.
type spare struct {
	session *session
	file    *file
	blob    string
	size    int64
	sent    time.Time
}

func (n *session) spares() (list []spare) {
	for _, f := range n.files {
		if f.Blob != "" && !f.Sent.IsZero() {
			list = append(list, spare{n, f, f.Blob, f.Size, f.Sent})
		}
	}
	return list
}

func oldestFirst(spares []spare) []spare {
	slices.SortFunc(spares, func(a, b spare) int { return a.sent.Compare(b.sent) })
	return spares
}

// reclaim makes room in a full spool or on a full disk, and reports whether it did. It
// releases nothing for a file that would not fit even so.
func (s *Server) reclaim(ctx context.Context, shortBy int64) bool {
	spares := s.spares()
	var available int64
	for _, spare := range spares {
		available += spare.size
	}
	return available >= shortBy && s.evict(ctx, spares, shortBy)
}

func (s *Server) spares() (spares []spare) {
	for _, n := range s.sessionsOf(store.Operator) {
		_ = n.locked(func() error { // a deleted session has none
			spares = append(spares, n.spares()...)
			return nil
		})
	}
	return spares
}

// evict releases the files that were sent longest ago, and reports whether that was enough.
// It waits for one that receivers may not yet have asked to repair.
func (s *Server) evict(ctx context.Context, spares []spare, shortBy int64) bool {
	for _, spare := range oldestFirst(spares) {
		select {
		case <-time.After(min(time.Until(spare.sent.Add(s.cfg.grace())), s.cfg.grace())): // the clock may have been set back
		case <-ctx.Done():
			return false
		}
		_ = spare.session.locked(func() error {
			if f := spare.file; f.Blob == spare.blob && !f.Sent.IsZero() {
				spare.session.release(f)
			}
			return nil
		})
		if shortBy -= spare.size; shortBy <= 0 {
			return true
		}
	}
	return false
}

// tendDisk wins back the room that the database needs, when something else has taken it.
func (s *Server) tendDisk(ctx context.Context) {
	shortBy := s.space.ShortBy(0)
	if s.cache == nil && database.Full(s.store.Err()) { // a user's quota does not show as a full disk
		shortBy = max(shortBy, 1<<20)
	}
	crowded := shortBy > 0
	if crowded && s.cache != nil {
		crowded = !s.cache.Evict(ctx, shortBy)
	} else if crowded {
		// It waits for no file: by the next look the room may be back.
		spares := slices.DeleteFunc(s.spares(), func(p spare) bool { return time.Since(p.sent).Abs() < s.cfg.grace() })
		crowded = !s.evict(ctx, spares, shortBy)
	}
	switch was := s.crowded.Swap(crowded); {
	case crowded && !was:
		s.cfg.Logger.Error("the disk is full, and no file can be spared; new files are refused", "folder", s.space.Dir)
	case was && !crowded:
		s.cfg.Logger.Info("the disk has room again")
	}
}

// makeRoomForFile keeps a long session under maxFiles, and reports whether it could.
func (n *session) makeRoomForFile() bool {
	if len(n.files) >= maxFiles {
		spares := oldestFirst(n.spares())
		for _, spare := range spares[:min(len(spares), maxFiles/50)] {
			n.release(spare.file)
		}
	}
	return len(n.files) < maxFiles
}
