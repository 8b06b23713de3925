package mcast

import (
	"runtime"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const loanNap = time.Millisecond // a roomy buffer holds a flood for longer

// A loan lets the consumer read a socket itself. The socket's reader stands by,
// and fills the queue only if the buffer gets half full.
type loan struct {
	out      atomic.Bool
	returned chan struct{}
	messages *messages // the consumer's

	// The reader's.
	recheck time.Duration
	pause   *time.Timer
	memory  memoryInfo
	look    func(fd uintptr)
}

func newLoan(raw syscall.RawConn, recheck time.Duration) *loan {
	l := &loan{returned: make(chan struct{}, 1), messages: newMessages(raw), recheck: recheck, pause: time.NewTimer(recheck)}
	l.look = l.memory.read
	return l
}

// standBy waits while the reader is not needed, and returns false if the socket closes.
func (l *loan) standBy(s *socket) bool {
	for l != nil && l.out.Load() && l.messages.raw.Control(l.look) == nil {
		if l.memory.values[unix.SK_MEMINFO_RMEM_ALLOC] >= l.memory.values[unix.SK_MEMINFO_RCVBUF]/2 {
			break
		}
		l.pause.Reset(l.recheck)
		select {
		case <-l.returned:
		case <-l.pause.C:
		case <-s.closing:
			return false
		}
	}
	return true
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
	l.out.Store(false)
	select {
	case l.returned <- struct{}{}:
	default:
	}
}
