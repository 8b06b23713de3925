package bucket

import (
	"context"
	"time"
)

// Incoming is a new file on its way to the bucket. It is for one goroutine. A nil
// Incoming, which a nil Cache returns, does nothing.
type Incoming struct {
	cache  *Cache
	name   string
	ctx    context.Context //nolint:containedctx // of the caller
	upload *upload
	stop   func() bool
	sent   bool // the bucket may have an object
}

// Begin starts to upload the file that is being written at path. The size is 0 or less if it
// is not known. The caller must call Abort, unless it records the file. c may be nil.
func (c *Cache) Begin(ctx context.Context, name, path string, size int64) (*Incoming, error) {
	if c == nil {
		return nil, nil
	}
	u, err := c.bucket.newUpload(ctx, name, path, size)
	if err != nil {
		return nil, err
	}
	c.bucket.mu.Lock()
	defer c.bucket.mu.Unlock()
	c.uploading[name] = true
	return &Incoming{cache: c, name: name, ctx: ctx, upload: u, stop: context.AfterFunc(c.ctx, func() { u.cancel(ErrUnavailable) })}, nil
}

// Grown tells how many bytes have been written. It waits while the bucket lags far behind.
func (in *Incoming) Grown(size int64) error {
	if in == nil {
		return nil
	}
	return in.cache.conceal(in.ctx, in.upload.grown(size))
}

// Finish returns once the bucket has the whole file. The caller then moves its own into
// the cache's folder, under its name.
func (in *Incoming) Finish(size int64, digest []byte) error {
	if in == nil {
		return nil
	}
	c := in.cache
	in.sent = true
	err := c.conceal(in.ctx, in.upload.finish(size))
	if in.close(); err != nil {
		return err
	}
	c.bucket.mu.Lock()
	defer c.bucket.mu.Unlock()
	c.entries[in.name] = &entry{File: File{in.name, size, digest}, onDisk: true, verified: true, used: time.Now()}
	delete(c.uploading, in.name)
	return nil
}

func (in *Incoming) close() {
	in.stop()
	in.upload.close()
}

// Abort takes back what the bucket has of a file that has no record.
func (in *Incoming) Abort() {
	if in == nil {
		return
	}
	c := in.cache
	in.close()
	c.bucket.mu.Lock()
	delete(c.uploading, in.name)
	c.bucket.mu.Unlock()
	if in.upload.id != "" {
		c.discard(rubbish{in.name, in.upload.id})
	}
	if in.sent {
		c.Delete(in.name)
	}
}
