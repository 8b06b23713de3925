package media

import (
	"context"
	"io"
	"os"
	"sync"
)

// progress lets any number of readers follow a file while it is written.
type progress struct {
	path string
	size int64

	mu      sync.Mutex
	written int64
	done    bool
	err     error
	changed chan struct{} // closed and replaced at each change
}

func newProgress(path string, size int64) *progress {
	return &progress{path: path, size: size, changed: make(chan struct{})}
}

func (p *progress) advance(n int) { p.change(func() { p.written += int64(n) }) }

// finish says that the file is verified and durable, or why it is not.
func (p *progress) finish(err error) { p.change(func() { p.done, p.err = true, err }) }

func (p *progress) change(apply func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	apply()
	close(p.changed)
	p.changed = make(chan struct{})
}

// await returns how much may be read, once that is more than offset or the file
// is finished. The last byte waits for finish, so that nobody gets the whole of
// a file that the server then refuses.
func (p *progress) await(ctx context.Context, offset int64) (int64, error) {
	for {
		p.mu.Lock()
		readable, done, err, changed := min(p.written, p.size-1), p.done, p.err, p.changed
		p.mu.Unlock()
		if done {
			return p.size, err
		}
		if readable > offset {
			return readable, nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return 0, context.Cause(ctx)
		}
	}
}

// follow calls send, once there is something to read, with a reader that waits for the writer.
func (p *progress) follow(ctx context.Context, send func(size int64, body io.Reader) error) error {
	if _, err := p.await(ctx, 0); err != nil {
		return err
	}
	file, err := os.Open(p.path)
	if err != nil {
		return err
	}
	defer file.Close()
	return send(p.size, &follower{ctx: ctx, progress: p, file: file})
}

type follower struct {
	ctx      context.Context
	progress *progress
	file     *os.File
	offset   int64
}

func (f *follower) Read(b []byte) (int, error) {
	readable, err := f.progress.await(f.ctx, f.offset)
	if err != nil {
		return 0, err
	}
	if readable == f.offset {
		return 0, io.EOF
	}
	n, err := f.file.Read(b[:min(int64(len(b)), readable-f.offset)])
	f.offset += int64(n)
	return n, err
}
