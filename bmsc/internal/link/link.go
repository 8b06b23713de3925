// Package link divides one link's bit rate among sessions: guaranteed rates
// first, then by ARP priority, then in equal shares.
//
// A flow asks for one batch at a time, so it is absent from the queue while it
// builds the next. To keep lesser flows from taking its turn then, they are served
// only from credit that has piled up beyond a small reserve. The link stays full,
// and a flow that keeps up is never overtaken.
package link

import (
	"context"
	"math"
	"slices"
	"sync"
	"time"

	"example.com/flutecast/internal/pace"
)

const (
	reserve  = 4 * time.Millisecond   // credit kept for a better flow that is between batches
	slack    = 12 * time.Millisecond  // most credit that an idle or late link keeps
	presence = 50 * time.Millisecond  // how long after its last batch a flow is expected back
	memory   = 100 * time.Millisecond // time constant of the usage that shares are judged by
	gbrSlack = 50 * time.Millisecond  // how far a guarantee may fall behind and be made up
)

// Class says what a flow may have. Rates are bits a second on the wire.
type Class struct {
	Limit      int64 // 0 for none
	Guaranteed int64
	Level      int  // a lower one goes first
	Capable    bool // may take the whole link from flows of a higher level
	Vulnerable bool // may lose its share to flows of a lower level
}

// Link is the shared budget.
type Link struct {
	// Permit, if set before use, is asked as each batch is about to leave.
	Permit func() error

	rate  int64
	burst int
	epoch time.Time

	mu      sync.Mutex
	flows   []*Flow
	waiting int
	free    time.Duration // since epoch: when all that was granted will have left
	timer   *time.Timer
}

// New returns a link of the given rate, or with 0 one that holds nothing back.
func New(bitsPerSecond int64) *Link {
	l := &Link{rate: bitsPerSecond, burst: pace.New(bitsPerSecond).Burst(), epoch: time.Now()}
	l.timer = time.AfterFunc(math.MaxInt64, func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.dispatch()
	})
	l.timer.Stop()
	return l
}

// Flow is one session's use of the link. One goroutine at a time may call Wait.
type Flow struct {
	link    *Link
	limit   *pace.Pacer
	granted chan struct{}

	// Guarded by link.mu.
	class      Class
	want       int           // bytes asked for; 0 if not waiting
	expected   time.Duration // it counts as present until then
	guaranteed time.Duration // when its guarantee next covers a batch
	usage      float64       // log of its decayed bytes, plus time/memory: comparable without ageing
}

// Join adds a flow.
func (l *Link) Join(class Class) *Flow {
	f := &Flow{link: l, class: class, limit: pace.New(class.Limit), granted: make(chan struct{}, 1), usage: math.Inf(-1)}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.flows = append(l.flows, f)
	return f
}

// Leave removes a flow that is not waiting.
func (f *Flow) Leave() {
	l := f.link
	l.mu.Lock()
	defer l.mu.Unlock()
	l.flows = slices.DeleteFunc(l.flows, func(other *Flow) bool { return other == f })
}

// Set changes the class, also for a batch that is already waiting.
func (f *Flow) Set(class Class) {
	l := f.link
	l.mu.Lock()
	defer l.mu.Unlock()
	if class.Limit != f.class.Limit {
		f.limit.SetRate(class.Limit)
	}
	f.class = class
	l.dispatch()
}

// Burst returns the most bytes to put in the next batch.
func (f *Flow) Burst() int { return min(f.limit.Burst(), f.link.burst) }

// Wait returns when a batch of that size may leave.
func (f *Flow) Wait(ctx context.Context, wireBytes int) error {
	err := f.awaitTurn(ctx, wireBytes)
	if err == nil && f.link.Permit != nil {
		err = f.link.Permit()
	}
	return err
}

func (f *Flow) awaitTurn(ctx context.Context, wireBytes int) error {
	l := f.link
	if err := f.limit.Wait(ctx, wireBytes); err != nil || l.rate == 0 || wireBytes <= 0 {
		return err
	}
	l.mu.Lock()
	f.want = wireBytes
	l.waiting++
	if now := l.now(); l.waiting == 1 && now-l.free >= reserve {
		l.grant(f, now)
	} else {
		l.dispatch()
	}
	l.mu.Unlock()
	select {
	case <-f.granted:
		return nil
	case <-ctx.Done():
		f.withdraw()
		return ctx.Err()
	}
}

func (f *Flow) withdraw() {
	l := f.link
	l.mu.Lock()
	defer l.mu.Unlock()
	if f.want == 0 {
		<-f.granted
		return
	}
	f.want = 0
	l.waiting--
}

func (l *Link) now() time.Duration { return time.Since(l.epoch) }

// dispatch grants all that the credit allows, and sets the timer for the rest.
func (l *Link) dispatch() {
	now := l.now()
	for l.waiting > 0 {
		credit := now - l.free
		if credit < 0 {
			l.timer.Reset(-credit)
			return
		}
		f := l.best(now, credit < reserve)
		if f.want == 0 {
			l.timer.Reset(reserve - credit)
			return
		}
		l.grant(f, now)
	}
}

// best returns the flow whose turn it is, among those waiting and perhaps those expected.
func (l *Link) best(now time.Duration, withExpected bool) *Flow {
	present := func(f *Flow) bool { return f.want > 0 || withExpected && now < f.expected }
	var best *Flow
	top := math.MaxInt
	for _, f := range l.flows {
		if !present(f) {
			continue
		}
		if f.class.Capable {
			top = min(top, f.class.Level)
		}
		if f.covered(now) && (best == nil || f.class.Level < best.class.Level || f.class.Level == best.class.Level && f.usage < best.usage) {
			best = f
		}
	}
	if best != nil {
		return best
	}
	for _, f := range l.flows {
		preempted := f.class.Vulnerable && f.class.Level > top
		if present(f) && !preempted && (best == nil || f.usage < best.usage) {
			best = f
		}
	}
	return best
}

func (f *Flow) covered(now time.Duration) bool { return f.class.Guaranteed > 0 && f.guaranteed <= now }

func (l *Link) grant(f *Flow, now time.Duration) {
	l.free = max(l.free, now-slack) + airtime(f.want, l.rate)
	if f.covered(now) {
		f.guaranteed = max(f.guaranteed, now-gbrSlack) + airtime(f.want, f.class.Guaranteed)
	}
	age := float64(now) / float64(memory)
	f.usage = math.Log(math.Exp(f.usage-age)+float64(f.want)) + age
	f.expected, f.want = now+presence, 0
	l.waiting--
	f.granted <- struct{}{}
}

func airtime(bytes int, bitsPerSecond int64) time.Duration {
	return time.Duration(float64(bytes) * 8 / float64(bitsPerSecond) * float64(time.Second))
}
