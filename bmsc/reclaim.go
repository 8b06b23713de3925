package bmsc

import (
	"context"
	"slices"
	"time"

	"example.com/flutecast/bmsc/internal/store"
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
	closed := n.closed(now)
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
		case !f.Sent.IsZero():
			n.sweepBy(later(expires, now.Add(minSweepGap)))
		case !f.offered:
			n.offer(f)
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

// reclaim makes room in a full spool by releasing the files that were sent longest
// ago. It waits for one that receivers may not yet have asked to repair.
func (s *Server) reclaim(ctx context.Context, shortBy int64) {
	var spares []spare
	var available int64
	for _, n := range s.sessionsOf(store.Operator) {
		_ = n.locked(func() error { // a deleted session has none
			spares = append(spares, n.spares()...)
			return nil
		})
	}
	for _, spare := range spares {
		available += spare.size
	}
	if available < shortBy {
		return
	}
	for _, spare := range oldestFirst(spares) {
		select {
		case <-time.After(time.Until(spare.sent.Add(s.cfg.grace()))):
		case <-ctx.Done():
			return
		}
		_ = spare.session.locked(func() error {
			if f := spare.file; f.Blob == spare.blob && !f.Sent.IsZero() {
				spare.session.release(f)
			}
			return nil
		})
		if shortBy -= spare.size; shortBy <= 0 {
			return
		}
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
