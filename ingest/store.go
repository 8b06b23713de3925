package ingest

// The stages of storing a file. The caller's goroutine reads a chunk, hands it
// to one goroutine for each slow digest, and meanwhile writes it and runs the
// xxHash. The whole then goes at the pace of its slowest stage.

import (
	"context"
	"crypto/md5" //nolint:gosec // Content-MD5 is what the standards ask for
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"io"
	"os"
	"sync"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"

	"example.com/flutecast/internal/bucket"
	"example.com/flutecast/internal/disk"
)

const (
	chunkSize      = 256 << 10
	chunksInFlight = 8
	writebackEvery = 4 << 20
)

// chunk returns to the pool when the last stage that holds it lets go.
type chunk struct {
	buf     []byte
	n       int
	holders atomic.Int32
}

var chunks = sync.Pool{New: func() any { return &chunk{buf: make([]byte, chunkSize)} }}

func (c *chunk) release() {
	if c.holders.Add(-1) == 0 {
		chunks.Put(c)
	}
}

// fill differs from io.ReadFull in that it keeps a source's own
// io.ErrUnexpectedEOF apart from a clean end.
func (c *chunk) fill(r io.Reader) (err error) {
	for c.n = 0; c.n < len(c.buf) && err == nil; {
		var n int
		n, err = r.Read(c.buf[c.n:])
		c.n += n
	}
	return err
}

// digests feeds chunks to hashes that run beside the caller.
type digests struct {
	queues  []chan *chunk
	running sync.WaitGroup
}

func (d *digests) start(h hash.Hash, sum *[]byte) {
	queue := make(chan *chunk, chunksInFlight)
	d.queues = append(d.queues, queue)
	d.running.Go(func() {
		for c := range queue {
			h.Write(c.buf[:c.n])
			c.release()
		}
		*sum = h.Sum(nil)
	})
}

func (d *digests) feed(c *chunk) {
	for _, queue := range d.queues {
		c.holders.Add(1)
		queue <- c
	}
}

func (d *digests) finish() {
	for _, queue := range d.queues {
		close(queue)
	}
	d.running.Wait()
}

// store copies r to out and syncs it. It calls reserve with the size so far
// before each write, and tells upload after it.
func store(ctx context.Context, out *os.File, space disk.Space, r io.Reader, withSHA256 bool, reserve func(context.Context, int64) error, upload *bucket.Incoming) (file File, err error) {
	var slow digests
	slow.start(md5.New(), &file.MD5)
	if withSHA256 {
		slow.start(sha256.New(), &file.SHA256)
	}
	defer slow.finish()

	fast := xxhash.New()
	var flushed int64
	step := func() (done bool, err error) {
		c := chunks.Get().(*chunk)
		c.holders.Store(1)
		defer c.release()
		readErr := c.fill(r)
		if readErr != nil && readErr != io.EOF { //nolint:errorlint // a wrapped EOF is a failure
			return false, sourceError(readErr)
		}
		if ctx.Err() != nil {
			return false, sourceError(ctx.Err())
		}
		file.Size += int64(c.n)
		if err := reserve(ctx, file.Size); err != nil {
			return false, err
		}
		slow.feed(c)
		_, _ = fast.Write(c.buf[:c.n])
		_, err = space.Write(ctx, out, c.buf[:c.n])
		return readErr != nil, err
	}
	for done := false; !done; {
		if done, err = step(); err != nil {
			return file, err
		}
		if err := upload.Grown(file.Size); err != nil {
			return file, uploadError(ctx, err)
		}
		if file.Size-flushed >= writebackEvery {
			startWriteback(out, flushed, file.Size-flushed)
			flushed = file.Size
		}
	}
	file.XXH64 = fast.Sum(nil)
	err = out.Sync()
	return file, err
}

// uploadError blames the source if that is what called the upload off.
func uploadError(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return sourceError(ctx.Err())
	}
	return err
}

func sourceError(err error) error {
	if errors.Is(err, ErrStalled) {
		return err
	}
	return fmt.Errorf("%w: %w", ErrBroken, err)
}
