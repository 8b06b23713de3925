package mcast

import (
	"runtime"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const loanNap = time.Millisecond // a roomy buffer holds a flood for longer

// A loan lets the consumer read a socket itself, while the socket's reader waits.
type loan struct {
	out      atomic.Bool
	returned chan struct{}

	// The consumer's.
	messages *messages
	thread   thread
}

func newLoan(raw syscall.RawConn) *loan {
	return &loan{returned: make(chan struct{}, 1), messages: newMessages(raw)}
}

// await returns once the socket is the reader's, or false if it closes.
func (l *loan) await(closing <-chan struct{}) bool {
	for l != nil && l.out.Load() {
		select {
		case <-l.returned:
		case <-closing:
			return false
		}
	}
	return true
}

// begin also has the consumer's thread scheduled as batch work. With a roomy
// buffer it need not interrupt other programs after every nap, and they and it
// keep their caches.
func (l *loan) begin() {
	l.out.Store(true)
	l.thread.hold(unix.SCHED_BATCH, 0)
}

func (l *loan) read(s *socket, room []byte) (items []Datagrams, drained bool) {
	items, err := l.messages.read(s, room, slotSize)
	return items, err != nil || l.messages.drained() // the reader tells of an error, once it has the socket back
}

// nap asks the kernel directly. Parking would stop and restart the runtime's threads, which costs several timers more.
func (*loan) nap() {
	if runtime.GOMAXPROCS(0) == 1 {
		runtime.Gosched() // the system call keeps the processor from other goroutines
	}
	span := unix.NsecToTimespec(int64(loanNap))
	_ = unix.Nanosleep(&span, nil) // a signal only shortens it
}

func (l *loan) giveBack() {
	l.thread.release()
	l.out.Store(false)
	select {
	case l.returned <- struct{}{}:
	default:
	}
}
