package mcast

import (
	"errors"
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
// let it interrupt others as it wakes.
type vigil struct {
	raw    syscall.RawConn
	poll   func(fd uintptr) // made once, so that waiting allocates nothing
	fds    [1]unix.PollFd
	thread thread
	came   bool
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
	v.thread.hold(unix.SCHED_NORMAL, vigilSlice)
	if v.raw.Control(v.poll) == nil && v.came {
		return true
	}
	v.end()
	return false
}

func (v *vigil) end() {
	if v != nil {
		v.thread.release()
	}
}
