package mcast

import (
	"errors"
	"runtime"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// tightBuffer fills, in a flood, while a woken thread waits out another's time slice.
	tightBuffer = 1 << 20
	vigilSlice  = 100 * time.Microsecond // the shortest that Linux takes
	vigilMillis = 2
)

// A vigil keeps a thread at a socket whose buffer is tight, while datagrams keep
// coming. The thread asks for a short time slice, with which Linux 6.12 and later
// let it interrupt others as it wakes. That needs no privilege, and its share of
// the processor stays the same (sched_setattr(2)).
type vigil struct {
	raw  syscall.RawConn
	poll func(fd uintptr) // made once, so that waiting allocates nothing
	fds  [1]unix.PollFd
	on   bool
	came bool
}

func newVigil(raw syscall.RawConn) *vigil {
	v := &vigil{raw: raw}
	v.poll = func(fd uintptr) {
		v.fds[0] = unix.PollFd{Fd: int32(fd), Events: unix.POLLIN}
		n, err := unix.Poll(v.fds[:], vigilMillis)
		v.came = n > 0 || errors.Is(err, unix.EINTR)
	}
	return v
}

// wait reports whether the socket soon became readable. If not, the thread is given back.
func (v *vigil) wait() bool {
	if v == nil {
		return false
	}
	if !v.on {
		runtime.LockOSThread()
		setThreadSlice(vigilSlice)
		v.on = true
	}
	if v.raw.Control(v.poll) == nil && v.came {
		return true
	}
	v.end()
	return false
}

func (v *vigil) end() {
	if v != nil && v.on {
		setThreadSlice(0)
		runtime.UnlockOSThread()
		v.on = false
	}
}

// setThreadSlice takes 0 for the system's default.
func setThreadSlice(slice time.Duration) {
	if attr, err := unix.SchedGetAttr(0, 0); err == nil && attr.Policy == unix.SCHED_NORMAL {
		attr.Runtime = uint64(slice)
		_ = unix.SchedSetAttr(0, attr, 0) // without it, more is left to repair
	}
}
