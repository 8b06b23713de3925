package bmsc

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	"example.com/flutecast/bmsc/internal/store"
	"example.com/flutecast/ingest"
	"example.com/flutecast/internal/bucket"
	"example.com/flutecast/internal/database"
	"example.com/flutecast/internal/netguard"
	"example.com/flutecast/xmb"
)

const (
	// A session starts up to eagerFetches downloads. One that is still going after
	// slowAfter makes room for another, up to sessionFetches, so that slow or
	// failing origins do not hold up the other files.
	eagerFetches   = 4
	sessionFetches = 64
	slowAfter      = 250 * time.Millisecond

	minRefresh = 100 * time.Millisecond
	firstRetry = 5 * time.Second // after the fetcher's own attempts; it doubles
	maxRetry   = 5 * time.Minute
)

// pull is the state of fetching one listed file.
type pull struct {
	timer  *time.Timer        // while it waits for its time
	queued bool               // while it waits for a slot
	cancel context.CancelFunc // while it is downloading

	notBefore time.Time // of the next refresh or retry
	failures  int
	gaveUp    bool
}

func (p *pull) stop() {
	if p.timer != nil {
		p.timer.Stop()
	}
	if p.cancel != nil {
		p.cancel()
	}
	p.timer, p.queued, p.cancel = nil, false, nil
}

// pullQueue holds the files that are due.
type pullQueue struct {
	files          []*file
	eager, running int
}

// sourceOf identifies what an entry asks for. If it changes, the file is fetched anew.
func sourceOf(entry xmb.File) string { return entry.URL + " " + entry.ETag }

// setList replaces the listed files. One that stays keeps its progress.
func (n *session) setList(list []xmb.File) {
	listed := make(map[string]bool, len(list))
	for _, entry := range list {
		location := displayURL(entry)
		listed[location] = true
		f := n.files[location]
		if f != nil && f.pushed() {
			n.drop(f)
			f = nil
		}
		if f == nil {
			f = n.newFile(store.File{Location: location})
		}
		n.setEntry(f, entry)
	}
	for location, f := range n.files {
		if !f.pushed() && !listed[location] {
			n.cancelSending(f)
		}
	}
}

func (n *session) setEntry(f *file, entry xmb.File) {
	old, oldAlternate, wasFinished := f.Entry, f.alternate(), n.finished(f)
	f.Entry = entry
	if f.pull.gaveUp { // the provider may have mended the origin
		f.pull = pull{}
	}
	if entry == old {
		return
	}
	if sourceOf(entry) != sourceOf(old) || entry.EarliestFetch.After(time.Now()) {
		f.pull.stop()
	}
	f.pull.notBefore, f.pull.failures = time.Time{}, 0
	if !f.ingested() {
		return
	}
	if !wasFinished && n.finished(f) { // its repetitions were cut to those already sent
		n.notifySent(f)
	}
	redescribed := f.alternate() != oldAlternate
	if redescribed {
		f.renumber()
	}
	n.save(f)
	if redescribed || entry.Priority != old.Priority || entry.Repetitions != old.Repetitions {
		n.offer(f)
	}
}

// schedulePulls starts urgent files first, and otherwise keeps the list's order.
func (n *session) schedulePulls() {
	files := n.filesInOrder()
	never := time.Now().AddDate(100, 0, 0)
	slices.SortStableFunc(files, func(a, b *file) int {
		return cmp.Or(cmp.Compare(b.Entry.Priority, a.Entry.Priority),
			cmp.Or(a.Entry.TargetCompletion, never).Compare(cmp.Or(b.Entry.TargetCompletion, never)))
	})
	n.pulls.files = nil
	for _, f := range files {
		f.pull.queued = false
		n.schedulePull(f)
	}
	n.startPulls()
}

func (n *session) lacks(f *file) bool {
	return f.FetchedFor != sourceOf(f.Entry) || f.Blob == "" && !n.finished(f)
}

func refreshInterval(entry xmb.File) time.Duration {
	if interval := seconds(cmp.Or(entry.KeepUpdateInterval, entry.PeriodicUpdateInterval)); interval > 0 {
		return max(interval, minRefresh)
	}
	return 0
}

func (n *session) schedulePull(f *file) {
	now, p := time.Now(), &f.pull
	if p.cancel != nil && !n.over(now) {
		return
	}
	p.stop()
	if f.pushed() || p.gaveUp || n.over(now) || !n.lacks(f) && refreshInterval(f.Entry) == 0 {
		return
	}
	wait := later(f.Entry.EarliestFetch, p.notBefore).Sub(now)
	if wait <= 0 {
		p.queued = true
		n.pulls.files = append(n.pulls.files, f)
		return
	}
	var timer *time.Timer
	timer = time.AfterFunc(wait, func() {
		_ = n.locked(func() error { // nothing is due in a deleted session
			if p.timer == timer {
				n.schedulePull(f)
				n.startPulls()
			}
			return nil
		})
	})
	p.timer = timer
}

func (n *session) startPulls() {
	for q := &n.pulls; len(q.files) > 0 && q.eager < eagerFetches && q.running < sessionFetches; {
		f := q.files[0]
		q.files = q.files[1:]
		if !f.pull.queued {
			continue
		}
		f.pull.queued = false
		// The times are whole seconds, so the last one counts in full.
		if latest := f.Entry.LatestFetch; latest.IsZero() || time.Since(latest) < time.Second {
			n.startPull(f)
		} else if f.pull.gaveUp = true; n.lacks(f) {
			n.fetchFailed(f, errors.New("file-latest-fetch-time has passed"))
		}
	}
}

func (n *session) startPull(f *file) {
	s, q := n.server, &n.pulls
	request := ingest.Request{URL: f.Entry.URL, MaxSize: s.cfg.MaxFileSize, SHA256: s.signer != nil}
	// An earlier release may have stored a Last-Modified whose second had not passed.
	if !n.lacks(f) && !f.recheck {
		request.Known = ingest.Version{ETag: f.ETag, LastModified: f.LastModified}
	}
	ctx, cancel := context.WithCancel(n.ctx)
	f.pull.cancel = cancel
	q.eager++
	q.running++
	slow := time.AfterFunc(slowAfter, func() {
		_ = n.locked(func() error { q.eager--; n.startPulls(); return nil })
	})
	n.workers.Go(func() {
		defer cancel()
		result, err := n.fetch(ctx, s.fetcher, request)
		used := false
		_ = n.locked(func() error {
			if q.running--; slow.Stop() {
				q.eager--
			}
			if used = ctx.Err() == nil; used {
				f.pull.cancel = nil
				n.pulled(f, result, err)
				n.schedulePull(f)
			}
			n.startPulls()
			return nil
		})
		if !used && result.File.Name != "" {
			s.removeBlobs(true, result.File.Name)
		}
	})
}

// fetch is called without mu.
func (n *session) fetch(ctx context.Context, fetcher *ingest.Fetcher, request ingest.Request) (ingest.Result, error) {
	slots := n.server.accountOf(n.provider).fetches
	select {
	case slots <- struct{}{}:
		defer func() { <-slots }()
		return fetcher.Fetch(ctx, request)
	case <-ctx.Done():
		return ingest.Result{}, ctx.Err()
	}
}

func (n *session) pulled(f *file, result ingest.Result, err error) {
	if err == nil {
		err = n.keep(f, result)
	}
	p, refresh := &f.pull, refreshInterval(f.Entry)
	if err == nil {
		f.recheck = false
		f.fault, p.failures, p.notBefore = "", 0, time.Now().Add(refresh)
		if refresh == 0 {
			p.notBefore = time.Time{}
		}
		return
	}
	n.fetchFailed(f, err)
	p.gaveUp = refresh == 0 && permanent(err)
	wait := min(firstRetry<<min(p.failures, 10), maxRetry)
	if errors.Is(err, bucket.ErrUnavailable) { // the origin is not to blame
		wait = min(wait, 2*firstRetry)
	}
	p.notBefore = time.Now().Add(cmp.Or(refresh, wait))
	p.failures++
}

// keep sends what was fetched, unless it is the content that is already known.
func (n *session) keep(f *file, result ingest.Result) error {
	record, blob := f.File, result.File
	record.ETag, record.LastModified, record.FetchedFor = result.Version.ETag, result.Version.LastModified, sourceOf(f.Entry)
	same := f.ingested() && bytes.Equal(blob.XXH64, f.XXH64) && bytes.Equal(blob.MD5, f.MD5)
	if !result.NotModified && !same {
		return n.install(withContent(record, blob, result.ContentType))
	}
	revived := same && f.Blob == "" && !n.finished(f)
	if revived {
		record.Blob = blob.Name
	} else if same {
		n.garbage = append(n.garbage, blob.Name)
	}
	if !revived && record.ETag == f.ETag && record.LastModified == f.LastModified && record.FetchedFor == f.FetchedFor {
		return nil
	}
	// An origin whose ETag differs each time must not keep restarting a round.
	mayRestart := revived || record.FetchedFor != f.FetchedFor || n.finished(f)
	oldAlternate := f.alternate()
	f.File = record
	redescribed := mayRestart && f.alternate() != oldAlternate
	if redescribed {
		f.renumber()
	}
	n.save(f)
	if revived || redescribed {
		n.offer(f)
	}
	return nil
}

func permanent(err error) bool {
	code := statusOf(err)
	return code/100 == 4 && code != 408 && code != 429 || errors.Is(err, netguard.ErrRefused) || errors.Is(err, ingest.ErrTooLarge)
}

// statusOf returns the origin's HTTP status, or 0 if it gave none.
func statusOf(err error) int {
	if refusal, ok := errors.AsType[*ingest.StatusError](err); ok {
		return refusal.Code
	}
	return 0
}

// fetchFailed tells the provider once for a run of the same failure.
func (n *session) fetchFailed(f *file, cause error) {
	n.counters.IngestErrors++
	shown := database.Conceal(cause)
	if f.fault == shown.Error() && f.pull.failures > 0 {
		return
	}
	f.fault = shown.Error()
	n.complain("fetching %s failed: %v", f.Location, cause)
	n.notifyFile(xmb.FileFetchError, f, fetchError(shown))
}

func fetchError(cause error) map[string]string {
	return map[string]string{"http-error-code": strconv.Itoa(statusOf(cause)), "x-error": cause.Error()}
}
