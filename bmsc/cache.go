package bmsc

// With a bucket, the spool is a cache. A file that is to be sent waits here for its copy,
// which then stays. That of a sent file is fetched when a receiver asks for repair.

import (
	"cmp"
	"context"
	"errors"
	"hash"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"example.com/flutecast/bmsc/internal/store"
	"example.com/flutecast/internal/bucket"
	"example.com/flutecast/internal/database"
	"example.com/flutecast/internal/disk"
	"example.com/flutecast/xmb"
)

// sessionRefills bounds a session's downloads, but for a file that outranks them all.
const sessionRefills = 4

// refillQueue holds the files that wait for their copies.
type refillQueue struct {
	waiting, running []*file
	sorted           bool
}

var errNoRoom = errors.New("the server's disk has no room for its copy from the bucket")

// lack is why a file will have no copy until someone helps.
type lack struct {
	blob  string
	cause error
	looks int // for its object
}

func (f *file) lacking() error {
	if f.lack.blob != f.Blob {
		return nil
	}
	return f.lack.cause
}

// openCache puts the bucket, if there is one, behind a spool that is about to be opened.
func (s *Server) openCache(ctx context.Context, dir string, state store.State) (err error) {
	b := bucket.From(ctx)
	if b == nil {
		return nil
	}
	cfg := bucket.CacheConfig{
		Dir: dir, NewHash: func() hash.Hash { return xxhash.New() }, Named: s.store.Blobs, Term: database.TermOf(ctx), Logger: s.cfg.Logger,
	}
	for _, files := range state.Files {
		for _, f := range files {
			if f.Blob != "" {
				cfg.Files = append(cfg.Files, bucket.File{Name: f.Blob, Size: f.Size, Digest: f.XXH64})
			}
		}
	}
	if s.cache, err = b.Sub(bucket.BMSC).OpenCache(cfg); err == nil {
		s.closers = append(s.closers, func() error { s.cache.Close(); return nil })
	}
	return err
}

// awaitCopy reports whether a file that is to be read has no copy yet. The sender
// then holds it back, and it is offered again once it has one.
func (n *session) awaitCopy(f *file) bool {
	cache, blob := n.server.cache, f.Blob
	if cache == nil {
		return false
	}
	if n.finished(f) && !n.unhashed(f) {
		cache.Keep(blob, nil)
		return false
	}
	cache.Keep(blob, func() {
		_ = n.locked(func() error { // a deleted session has no files
			if f.Blob == blob {
				n.offer(f)
			}
			return nil
		})
	})
	if cache.Has(blob) {
		return false
	}
	n.refill(f)
	return true
}

// withhold keeps back a file that cannot be signed until its copy is there.
func (n *session) withhold(f *file) {
	n.channel.sender.Remove(f.Location)
	n.setOffered(f, false)
	n.withholding.Store(true)
	n.sweepBy(time.Now().Add(resendSoon))
}

func (n *session) refill(f *file) {
	if q := &n.refills; !f.refilling {
		f.refilling, q.waiting, q.sorted = true, append(q.waiting, f), false
		n.signal()
	}
}

// outranks orders files much as the sender will: by priority, and then the small ones first.
func outranks(a, b *file) int {
	large := func(f *file) int64 { return min(f.Size/(bucket.SmallFile+1), 1) }
	return cmp.Or(cmp.Compare(b.Entry.Priority, a.Entry.Priority), cmp.Compare(large(a), large(b)))
}

func (n *session) startRefills() {
	q := &n.refills
	if !q.sorted {
		slices.SortFunc(q.waiting, func(a, b *file) int { return cmp.Or(outranks(a, b), cmp.Compare(a.order, b.order)) })
		q.sorted = true
	}
	for len(q.waiting) > 0 {
		f := q.waiting[0]
		if len(q.running) >= sessionRefills && slices.ContainsFunc(q.running, func(r *file) bool { return outranks(r, f) <= 0 }) {
			return
		}
		if q.waiting = q.waiting[1:]; f.Blob == "" {
			f.refilling = false
			continue
		}
		q.running = append(q.running, f)
		blob, urgent := f.Blob, f.Entry.Priority > 0 || n.delivery.class.Level < levelDefault
		n.workers.Go(func() { n.fetchCopy(f, blob, urgent) })
	}
}

// fetchCopy waits out passing faults. It is called without mu.
func (n *session) fetchCopy(f *file, blob string, urgent bool) {
	err := n.server.cache.Fetch(n.ctx, blob, urgent)
	for told := false; err != nil && !errors.Is(err, bucket.ErrLost); told = true {
		select {
		case <-time.After(resendSoon):
		case <-n.ctx.Done():
			return
		}
		if !told {
			_ = n.locked(func() error {
				if disk.Full(err) && f.Blob == blob { // it may never fit
					f.lack = lack{blob: blob, cause: errNoRoom}
				}
				n.complain("%s waits for its copy from the bucket: %v", f.Location, err)
				return nil
			})
		}
		err = n.server.cache.Fetch(n.ctx, blob, urgent)
	}
	_ = n.locked(func() error { // a deleted session has no files
		f.refilling = false
		n.refills.running = slices.DeleteFunc(n.refills.running, func(r *file) bool { return r == f })
		switch lost := err != nil && f.Blob == blob; {
		case lost && f.pushed():
			n.awaitObject(f)
		case lost:
			n.lose(f)
		case f.Blob != "" && (f.Blob == blob || f.absent):
			f.lack = lack{}
			n.offer(f)
		}
		n.startRefills()
		return nil
	})
}

// awaitObject keeps looking for a pushed file's object. There is no other source for it, so
// neither it nor its record is given up: the read may have been wrong, or a backup may bring it back.
func (n *session) awaitObject(f *file) {
	blob := f.Blob
	if !errors.Is(f.lacking(), errDamaged) {
		f.lack = lack{blob: blob, cause: errDamaged}
		n.complain("%s: %v", f.Location, errDamaged)
		n.notifyFile(xmb.FileFetchError, f, fetchError(errDamaged))
	}
	f.lack.looks++
	looks := f.lack.looks
	time.AfterFunc(min(resendSoon<<min(looks-1, 10), maxRetry), func() {
		_ = n.locked(func() error { // a deleted session has no files
			if f.Blob == blob && f.lack.looks == looks {
				n.refill(f)
			}
			return nil
		})
	})
}
