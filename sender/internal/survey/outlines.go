package survey

import (
	"context"
	"errors"
	"slices"
	"sync"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/delta"
)

const (
	maxOutlines  = 64
	outlineBytes = 2 * delta.MaxOutline
	maxMaking    = 4
)

// ErrLater means that an outline is still being made, or that others are.
var ErrLater = errors.New("the outline is not ready")

// Outlines makes a file's outline when the first receiver asks, and keeps the latest. It is safe for concurrent use.
type Outlines struct {
	open    func(stamp string) (flute.Content, int64, error)
	running context.Context //nolint:containedctx // the making outlasts a request
	stop    context.CancelFunc
	tasks   sync.WaitGroup

	mu     sync.Mutex
	latest []*outline // oldest first
	making int
}

type outline struct {
	stamp string
	made  chan struct{}
	data  []byte
	err   error
}

// NewOutlines is given the way to open a file, and to learn its size.
func NewOutlines(open func(stamp string) (flute.Content, int64, error)) *Outlines {
	o := &Outlines{open: open}
	o.running, o.stop = context.WithCancel(context.Background())
	return o
}

// Close ends the reading of files.
func (o *Outlines) Close() {
	o.mu.Lock()
	o.stop()
	o.mu.Unlock()
	o.tasks.Wait()
}

// Get returns ErrLater if ctx ends first.
func (o *Outlines) Get(ctx context.Context, stamp string) ([]byte, error) {
	entry := o.find(stamp)
	if entry == nil {
		return nil, ErrLater
	}
	select {
	case <-entry.made:
		return entry.data, entry.err
	case <-ctx.Done():
		return nil, ErrLater
	}
}

func (o *Outlines) find(stamp string) *outline {
	o.mu.Lock()
	defer o.mu.Unlock()
	if i := slices.IndexFunc(o.latest, func(e *outline) bool { return e.stamp == stamp }); i >= 0 {
		return o.latest[i]
	}
	if o.making >= maxMaking || o.running.Err() != nil {
		return nil
	}
	entry := &outline{stamp: stamp, made: make(chan struct{})}
	o.latest = append(o.latest, entry)
	o.making++
	o.tasks.Go(func() {
		data, err := o.make(stamp)
		o.mu.Lock()
		defer o.mu.Unlock()
		entry.data, entry.err = data, err
		close(entry.made)
		o.making--
		o.trim()
	})
	return entry
}

func (o *Outlines) make(stamp string) ([]byte, error) {
	content, size, err := o.open(stamp)
	if err != nil {
		return nil, err
	}
	data, err := delta.Outline(o.running, content, size)
	return data, errors.Join(err, content.Close())
}

// trim drops the failures, and the oldest outlines that are over the limits.
func (o *Outlines) trim() {
	bytes := 0
	for i := len(o.latest) - 1; i >= 0; i-- {
		e := o.latest[i]
		if bytes += len(e.data); e.err != nil || e.data != nil && (bytes > outlineBytes || len(o.latest)-i > maxOutlines) {
			o.latest = slices.Delete(o.latest, i, i+1)
		}
	}
}
