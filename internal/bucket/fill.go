package bucket

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"sync"
	"time"
)

const (
	partSuffix    = ".part"
	evictedSuffix = ".evicted"

	// For this long, receivers cannot have a lost object looked for again.
	lostFor = time.Minute

	laneWidth = 32
	// SmallFile is the size up to which a file is fetched ahead of larger ones.
	SmallFile = 1 << 20
)

// lanes bound the downloads, so that large files hold up no small one, and none holds up an urgent one.
type lanes struct{ urgent, small, large chan struct{} }

func newLanes() lanes {
	return lanes{make(chan struct{}, laneWidth), make(chan struct{}, laneWidth), make(chan struct{}, laneWidth)}
}

// fill is one try at getting a copy, which all who want the file share.
type fill struct {
	cancel  context.CancelCauseFunc
	hurry   func()
	hurried chan struct{}
	done    chan struct{}
	err     error
}

// Fetch returns once a file has a verified copy. It fails with [ErrLost] until the right
// object is put back, and other errors may pass. The download goes on when ctx ends.
func (c *Cache) Fetch(ctx context.Context, name string, urgent bool) error {
	var f *fill
	err := ErrLost
	c.with(name, func(e *entry) {
		if e.used, err = time.Now(), nil; !e.verified {
			f = c.fetch(e)
		}
	})
	if f == nil {
		return err
	}
	if urgent {
		f.hurry()
	}
	select {
	case <-f.done:
		return f.err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Open is Fetch, and opens the copy.
func (c *Cache) Open(ctx context.Context, name string, urgent bool) (*os.File, error) {
	for {
		if err := c.Fetch(ctx, name, urgent); err != nil {
			return nil, err
		}
		file, err := os.Open(c.path(name))
		if err == nil && c.whole(name, file) {
			return file, nil
		}
		if _ = file.Close(); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		c.Distrust(name)
	}
}

func (c *Cache) whole(name string, file *os.File) (whole bool) {
	if info, err := file.Stat(); err == nil {
		c.with(name, func(e *entry) { whole = info.Size() == e.Size })
	}
	return whole
}

// Missed implements [refill.Cache].
func (c *Cache) Missed(name string) (done <-chan struct{}) {
	c.with(name, func(e *entry) {
		if e.lost && time.Since(e.used) < lostFor {
			return
		}
		if e.verified && e.missed != nil && c.ctx.Err() == nil {
			c.workers.Go(e.missed)
		}
		e.used, e.verified = time.Now(), false
		done = c.fetch(e).done
	})
	return done
}

// fetch needs the lock, which keeps it from starting a worker once Close waits for them.
func (c *Cache) fetch(e *entry) *fill {
	if e.fill != nil {
		return e.fill
	}
	f := &fill{hurried: make(chan struct{}), done: make(chan struct{})}
	f.hurry = sync.OnceFunc(func() { close(f.hurried) })
	if f.err = context.Cause(c.ctx); f.err != nil {
		close(f.done)
		return f
	}
	ctx, cancel := context.WithCancelCause(c.ctx)
	f.cancel, e.fill = cancel, f
	c.workers.Go(func() {
		defer close(f.done)
		defer cancel(nil)
		f.err = c.conceal(ctx, c.fill(ctx, e.File, f.hurried))
		c.bucket.mu.Lock()
		forgotten, wasLost := c.entries[e.Name] != e, e.lost
		e.fill, e.used = nil, time.Now()
		e.onDisk, e.verified, e.lost = e.onDisk || f.err == nil, f.err == nil, errors.Is(f.err, ErrLost)
		lost := e.lost && !wasLost
		c.bucket.mu.Unlock()
		if forgotten {
			_ = os.Remove(c.path(e.Name)) // there is seldom one
		} else if lost {
			c.Logger.Error("a stored file is missing from the bucket, or damaged there", "object", c.bucket.String()+"/"+e.Name)
		}
	})
	return f
}

func (c *Cache) fill(ctx context.Context, file File, hurried <-chan struct{}) error {
	release, err := c.lanes.enter(ctx, file.Size, hurried)
	if err != nil {
		return err
	}
	defer release()
	if c.intact(ctx, file) {
		return nil
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	_ = os.Remove(c.path(file.Name)) // a damaged one
	if err = c.download(ctx, file); errors.Is(err, ErrLost) {
		// The fault may lie on the way.
		if err = c.bucket.checkSame(ctx); err == nil {
			err = c.download(ctx, file)
		}
	}
	return err
}

func (l lanes) enter(ctx context.Context, size int64, hurried <-chan struct{}) (release func(), err error) {
	own, urgent := l.large, chan struct{}(nil)
	if size <= SmallFile {
		own = l.small
	}
	for {
		select {
		case own <- struct{}{}:
			return func() { <-own }, nil
		case urgent <- struct{}{}:
			return func() { <-urgent }, nil
		case <-hurried:
			urgent, hurried = l.urgent, nil
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

// intact reports whether the folder has the file already, as it may from an earlier term.
func (c *Cache) intact(ctx context.Context, file File) bool {
	in, err := os.Open(c.path(file.Name))
	if err != nil {
		return false
	}
	defer in.Close()
	digest := c.NewHash()
	for err == nil && ctx.Err() == nil {
		_, err = io.CopyN(digest, in, 4<<20)
	}
	return errors.Is(err, io.EOF) && bytes.Equal(digest.Sum(nil), file.Digest)
}

func (c *Cache) download(ctx context.Context, file File) error {
	path := c.path(file.Name)
	if err := errors.Join(os.MkdirAll(c.Dir, 0o700), c.space.Need(ctx, file.Size)); err != nil {
		return err
	}
	out, err := c.space.Create(ctx, path+partSuffix)
	if err != nil {
		return err
	}
	defer os.Remove(out.Name())
	defer out.Close()
	digest := c.NewHash()
	err = c.bucket.get(ctx, file.Name, file.Size, writerFunc(func(p []byte) (int, error) {
		digest.Write(p)
		return c.space.Write(ctx, out, p)
	}))
	if err != nil {
		return err
	}
	if !bytes.Equal(digest.Sum(nil), file.Digest) {
		return ErrLost
	}
	if err := errors.Join(out.Sync(), out.Close()); err != nil {
		return err
	}
	return os.Rename(out.Name(), path)
}

type writerFunc func([]byte) (int, error)

func (w writerFunc) Write(p []byte) (int, error) { return w(p) }
