package receiver

import (
	"cmp"
	"errors"
	"fmt"
	"time"
)

// stuckAfter is how long reception may wait for the disk, OnFile or Process before it counts as a fault.
const stuckAfter = time.Minute

// Err tells why the Receiver cannot do its job just now: it is deaf, its folder
// is gone or takes no writes, or reception is held up. It is for health checks,
// and writes a small file to find out. Such faults are waited out, but for a
// folder that is gone, which ends Run.
func (r *Receiver) Err() error {
	if err := r.listener.Err(); err != nil {
		return fmt.Errorf("cannot receive: %w", err)
	}
	if err := r.store.Probe(); err != nil {
		return fmt.Errorf("cannot store files: %w", err)
	}
	r.loop.Enter()
	defer r.loop.Leave()
	var deaf error
	for _, sub := range r.sessions.subscriptions {
		deaf = cmp.Or(deaf, sub.deaf)
	}
	switch {
	case r.loop.Stopped():
		return errors.New("the receiver has stopped")
	case deaf != nil:
		return fmt.Errorf("cannot hear multicast: %w", deaf)
	}
	return r.heldUp()
}

// heldUp names what has kept files waiting for too long.
func (r *Receiver) heldUp() error {
	switch p := r.processor; {
	case len(p.waiting) > 1 && r.loop.Since(p.beganAt) > stuckAfter:
		return fmt.Errorf("one file has been processed for over %v, and %d wait for it", stuckAfter, len(p.waiting)-1)
	case r.results.running && time.Since(*r.results.beganAt.Load()) > stuckAfter:
		return fmt.Errorf("a result has not been taken for over %v; does anything read the output?", stuckAfter)
	case r.backedUp() && r.loop.Since(r.tickedAt) > stuckAfter:
		return fmt.Errorf("reception has waited over %v for files to be stored or processed", stuckAfter)
	}
	return nil
}

// warnIfHeldUp does so once for each time.
func (r *Receiver) warnIfHeldUp() {
	err := r.heldUp()
	if err != nil && !r.wasHeldUp {
		r.log.Warn("the receiver is held up", "error", err)
	}
	r.wasHeldUp = err != nil
}
