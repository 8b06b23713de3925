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
	case r.backedUp() && r.loop.Since(r.tickedAt) > stuckAfter:
		return fmt.Errorf("reception has waited over %v for files to be stored or processed", stuckAfter)
	}
	return nil
}
