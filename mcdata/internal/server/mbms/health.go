package mbms

import (
	"context"
	"errors"
	"sync"
	"time"
)

const healthInterval = time.Second

var errHung = errors.New("the BM-SC does not answer")

// health remembers that the BM-SC is hung, so that no file has to find that out
// again. One that refuses is not hung: trying it costs no time.
type health struct {
	mu    sync.Mutex
	alive context.Context // ends when the BM-SC is found hung
	end   context.CancelFunc
}

// set reports whether that is a change.
func (h *health) set(answers bool) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	changed := answers != (h.alive != nil && h.alive.Err() == nil)
	if changed && answers {
		h.alive, h.end = context.WithCancel(context.Background())
	} else if changed {
		h.end()
	}
	return changed
}

func (h *health) context() context.Context {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.alive
}

// bound returns a context that also ends when the BM-SC is found hung.
func (h *health) bound(ctx context.Context) (_ context.Context, done func()) {
	ctx, end := context.WithCancelCause(ctx)
	stop := context.AfterFunc(h.context(), func() { end(errHung) })
	return ctx, func() { stop(); end(nil) }
}

// Unavailable returns why no broadcast can start now, or "".
func (b *Broadcaster) Unavailable() string {
	if b.health.context().Err() != nil {
		return errHung.Error()
	}
	return ""
}

func (b *Broadcaster) checkHealth(ctx context.Context) {
	for sleep(ctx, healthInterval) {
		call, cancel := context.WithTimeout(ctx, callTimeout)
		_, err := b.BMSC.Services(call)
		answers := err == nil || call.Err() == nil
		cancel()
		switch {
		case ctx.Err() != nil || !b.health.set(answers):
		case answers:
			b.core.Logger.Info("the BM-SC is no longer hung")
		default:
			b.core.Logger.Warn("the BM-SC does not answer; groups use HTTP until it does")
		}
	}
}

// sleep reports whether ctx is still alive.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
