package mcast

import (
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

// A thread is held by one goroutine, and scheduled to suit a flood. Neither a change
// between the normal and the batch policy nor a shorter time slice needs a privilege, and
// its share of the processor stays the same (sched(7), sched_setattr(2)).
type thread struct {
	held  bool
	usual *unix.SchedAttr // nil if nothing was changed
}

// hold takes 0 for the system's time slice. It leaves alone a policy that the user has chosen.
func (t *thread) hold(policy uint32, slice time.Duration) {
	if t.held {
		return
	}
	runtime.LockOSThread()
	t.held = true
	if usual, err := unix.SchedGetAttr(0, 0); err == nil && usual.Policy == unix.SCHED_NORMAL {
		attr := *usual
		attr.Policy, attr.Runtime, usual.Runtime = policy, uint64(slice), 0
		if unix.SchedSetAttr(0, &attr, 0) == nil {
			t.usual = usual
		}
	}
}

func (t *thread) release() {
	if t.usual != nil {
		_ = unix.SchedSetAttr(0, t.usual, 0) // the change that led here was allowed
	}
	if t.held {
		runtime.UnlockOSThread()
	}
	*t = thread{}
}
