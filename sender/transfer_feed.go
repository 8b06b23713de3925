package sender

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/disk"
	"example.com/flutecast/internal/repairwire"
	"example.com/flutecast/sender/internal/tree"
)

// Files go to the session in parts, so that sending starts while later ones are still being hashed.
const (
	partFiles  = 512
	partBytes  = 32 << 20
	maxPending = 4 * partFiles
)

const (
	defaultDowntime = time.Minute
	shortagePause   = 100 * time.Millisecond
)

// feed returns how many files it has queued, or given up.
func (t *transfer) feed(ctx context.Context) (count int) {
	var files []File
	var paths []string
	var bytes int64
	var weight float64
	flush := func() {
		<-t.rolled
		t.queue(ctx, files, paths, min(weight/t.inputs.Weight, 1))
		files, paths, bytes, weight = files[:0], paths[:0], 0, 0
	}
	t.inputs.Retry = func(err error) bool { return t.outlast(ctx, err) }
	for e := range t.inputs.Walk {
		// Repeats go in rounds over all the files, so then all must be queued.
		for t.Rounds == 1 && t.session.Pending() > maxPending && ctx.Err() == nil {
			select {
			case <-t.room:
			case <-ctx.Done():
			}
		}
		if ctx.Err() != nil {
			return count
		}
		f, err := t.describe(ctx, e)
		if ctx.Err() != nil {
			return count
		}
		if count++; err != nil {
			t.finished(Result{Path: e.Path, File: flute.File{Location: t.location(e.Name)}, Err: err})
			continue
		}
		files, paths, bytes, weight = append(files, f), append(paths, e.Path), bytes+f.Size, weight+e.Weight()
		if len(files) >= partFiles || bytes >= partBytes {
			flush()
		}
	}
	flush()
	return count
}

// outlast pauses if err is a shortage of descriptors or memory that may still pass, and reports whether to try again.
func (t *transfer) outlast(ctx context.Context, err error) bool {
	if !disk.Short(err) {
		t.shortSince = time.Time{}
		return false
	}
	if t.shortSince.IsZero() {
		t.shortSince = time.Now()
		t.log.Warn("cannot read the files; still trying", "error", err)
	}
	if limit := t.downtime(); limit > 0 && time.Since(t.shortSince) >= limit {
		return false
	}
	select {
	case <-time.After(shortagePause):
		return true
	case <-ctx.Done():
		return false
	}
}

// downtime is 0 for no limit.
func (t *transfer) downtime() time.Duration { return max(cmp.Or(t.Downtime, defaultDowntime), 0) }

// checkBase refuses a URL under which a file's name would not be the end of its path.
func checkBase(url string) error {
	if strings.ContainsAny(url, "?#") {
		return fmt.Errorf("sender: files cannot go under %q, which has a query or a fragment", url)
	}
	return nil
}

func (t *transfer) location(name string) string {
	if t.BaseURL == "" {
		return flute.FileLocation(name)
	}
	return repairwire.Under(t.BaseURL, name)
}

func (t *transfer) describe(ctx context.Context, e tree.Entry) (File, error) {
	if e.Err != nil {
		return File{}, e.Err
	}
	unhashed := t.mayStartUnhashed(e.Size)
	f, err := t.prepare(ctx, e.Path, t.location(e.Name), unhashed)
	for t.outlast(ctx, err) {
		f, err = t.prepare(ctx, e.Path, t.location(e.Name), unhashed)
	}
	if err == nil && t.Archive {
		err = e.Unchanged(f.Path, f.ModTime)
	}
	f.Rounds, f.Interval = t.Rounds, t.Interval
	if t.MirrorURL != "" {
		f.AlternateURL = repairwire.Under(t.MirrorURL, e.Name)
	}
	return f, err
}

// queue adds a part. One file that the code cannot carry does not stop the others.
func (t *transfer) queue(ctx context.Context, files []File, paths []string, share float64) {
	if len(files) == 0 {
		return
	}
	part := t.session.AddPart
	if t.surveys {
		part = t.session.HoldPart
	}
	t.filesMu.Lock()
	described, err := t.add(part, share, files)
	for i, f := range described {
		t.queued[f.Location] = Result{Path: paths[i], File: f}
	}
	t.filesMu.Unlock()
	if t.surveys {
		t.release(ctx, described)
	}
	if err != nil && len(files) == 1 {
		t.finished(Result{Path: paths[0], File: flute.File{Location: files[0].Location}, Err: err})
		return
	}
	for i := len(described); i < len(files); i++ {
		t.queue(ctx, files[i:i+1], paths[i:i+1], share/float64(len(files)))
	}
}
