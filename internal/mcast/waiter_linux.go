package mcast

import (
	"errors"
	"net"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// A waiter parks a goroutine until a detached socket is readable, or for less
// than the millisecond that the runtime's timers can measure. It holds no
// thread: the runtime polls an epoll set of our own, which holds the socket only
// while we wait for it. Even a disarmed entry would cost a callback a datagram.
type waiter struct {
	set           *os.File
	raw           syscall.RawConn
	socket, timer int

	step   func(set uintptr) bool // made once, so that waiting allocates nothing
	span   time.Duration          // 0 waits for the socket
	armed  bool
	err    error
	events [2]unix.EpollEvent
}

func newWaiter(socket int) (*waiter, error) {
	timer, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	set, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		unix.Close(timer)
		return nil, err
	}
	err = errors.Join(
		unix.SetNonblock(set, true), // which makes os.NewFile hand it to the poller
		unix.EpollCtl(set, unix.EPOLL_CTL_ADD, timer, &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLET}),
	)
	w := &waiter{set: os.NewFile(uintptr(set), "epoll"), socket: socket, timer: timer}
	w.step = w.armOrCollect
	if err == nil {
		w.raw, err = w.set.SyscallConn()
	}
	if err != nil {
		return nil, errors.Join(err, w.close())
	}
	return w, nil
}

func (w *waiter) untilReadable() error { return w.sleep(0) }

func (w *waiter) sleep(span time.Duration) error {
	w.span, w.armed = span, false
	if w.raw.Read(w.step) != nil {
		return net.ErrClosed
	}
	return w.err
}

// armOrCollect reports whether the wait is over.
func (w *waiter) armOrCollect(set uintptr) bool {
	if w.armed {
		if n, err := unix.EpollWait(int(set), w.events[:], 0); n == 0 && err == nil {
			return false
		}
		if w.span == 0 {
			w.err = unix.EpollCtl(int(set), unix.EPOLL_CTL_DEL, w.socket, nil)
		}
		return true
	}
	w.armed = true
	if w.span > 0 {
		w.err = unix.TimerfdSettime(w.timer, 0, &unix.ItimerSpec{Value: unix.NsecToTimespec(int64(w.span))}, nil)
	} else {
		w.err = unix.EpollCtl(int(set), unix.EPOLL_CTL_ADD, w.socket, &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLONESHOT})
	}
	return w.err != nil
}

// close ends a wait. Closing the set returns only once step is not running, so
// the timer and the socket may be closed after it. It must be called once.
func (w *waiter) close() error { return errors.Join(w.set.Close(), unix.Close(w.timer)) }
