package pace

import (
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

// sleepGrain is how late a brief sleep commonly ends.
const sleepGrain = 200 * time.Microsecond

// sleepBriefly asks the kernel directly, because the runtime rounds a short
// sleep up to a millisecond, which at 5 Gbit/s is a burst of 625 kB.
func sleepBriefly(d time.Duration) {
	start := time.Now()
	runtime.Gosched() // the system call keeps the processor from other goroutines
	if d -= time.Since(start); d > 0 {
		span := unix.NsecToTimespec(int64(d))
		_ = unix.Nanosleep(&span, nil) // a signal ends it early; the next wait is longer for it
	}
}

// yield asks the kernel, as runtime.Gosched lets in only this program's goroutines.
func yield() { _, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0) }
