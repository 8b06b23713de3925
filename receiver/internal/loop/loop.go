// Package loop lets a receiver's parts take turns. Packets, timers and the ends
// of disk and network work are each handled in one turn, at one time, so the
// parts call each other freely and a packet costs no lock of its own.
package loop

import (
	"sync"
	"time"
)

// Loop is the lock, the clock and the background work of one receiver. Enter,
// Do, After, Go and Wait may be called at any time, and the rest only in a turn.
type Loop struct {
	mu        sync.Mutex
	changed   sync.Cond
	clock     func() time.Time
	now       time.Time
	stepFrom  time.Time
	started   bool
	stopped   bool
	replaying bool
	tasks     sync.WaitGroup
}

// New returns a loop that has not started.
func New() *Loop { return On(time.Now) }

// On is New with another clock.
func On(clock func() time.Time) *Loop {
	l := &Loop{clock: clock, now: clock()}
	l.stepFrom = l.now
	l.changed.L = &l.mu
	return l
}

// Enter begins a turn, and moves the clock on unless a capture sets that.
func (l *Loop) Enter() {
	l.mu.Lock()
	if !l.replaying {
		l.now = l.clock()
	}
}

// Leave ends a turn.
func (l *Loop) Leave() { l.mu.Unlock() }

// Now returns the time of this turn.
func (l *Loop) Now() time.Time { return l.now }

// Since returns how long before this turn t was.
func (l *Loop) Since(t time.Time) time.Duration { return l.now.Sub(t) }

// Step returns by how much the wall clock has been set since Step last told, once that is over a second.
func (l *Loop) Step() time.Duration {
	step := l.now.Round(0).Sub(l.stepFrom.Round(0)) - l.now.Sub(l.stepFrom)
	if step.Abs() <= time.Second {
		return 0
	}
	l.stepFrom = l.now
	return step
}

// SetTime sets the clock of a replay.
func (l *Loop) SetTime(now time.Time) { l.now = now }

// Start reports false if the loop has been started or stopped before.
func (l *Loop) Start(replaying bool) bool {
	if l.started || l.stopped {
		return false
	}
	l.started, l.replaying = true, replaying
	return true
}

// Stop ends Do and After for good.
func (l *Loop) Stop() { l.stopped = true }

// Running reports whether the loop is between Start and Stop.
func (l *Loop) Running() bool { return l.started && !l.stopped }

// Stopped reports whether Stop was called.
func (l *Loop) Stopped() bool { return l.stopped }

// Replaying reports whether the packets and the time come from a capture.
func (l *Loop) Replaying() bool { return l.replaying }

// Do calls f in a turn of its own, if the loop is running.
func (l *Loop) Do(f func()) {
	l.Enter()
	defer l.Leave()
	if l.Running() {
		f()
	}
}

// After is Do after a while.
func (l *Loop) After(d time.Duration, f func()) { time.AfterFunc(d, func() { l.Do(f) }) }

// Go runs slow work outside any turn.
func (l *Loop) Go(f func()) { l.tasks.Go(f) }

// Wait returns when all that Go began has ended. It must not be called in a turn.
func (l *Loop) Wait() { l.tasks.Wait() }

// Yield lets others take turns until one of them calls Wake.
func (l *Loop) Yield() { l.changed.Wait() }

// Wake ends every Yield.
func (l *Loop) Wake() { l.changed.Broadcast() }
