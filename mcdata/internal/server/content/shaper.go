package content

import (
	"cmp"
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"example.com/flutecast/mcdata/wire"
)

const (
	// shapeChunk is the most that a shaped transfer moves in one step.
	shapeChunk = 32 << 10
	// yieldRate, in bits a second, is what transfers share while they give way
	// to another on a link of unknown capacity.
	yieldRate = 8_000_000
	// yieldFor is how long they give way after its latest bytes. It covers what the
	// kernel has yet to send, and a transfer that has stalled holds up nobody.
	yieldFor = 200 * time.Millisecond
)

// ErrNoCapacity refuses a reservation.
var ErrNoCapacity = errors.New("the upload capacity is fully reserved")

// Shaper keeps bandwidth free for urgent and reserved transfers by slowing the
// others. TCP passes that on to their senders.
type Shaper struct {
	capacity, share int64 // bits a second: of the link (0 if not known), and of one reservation
	ordinary        *rate.Limiter
	yielding        *rate.Limiter

	mu                sync.Mutex
	reserved, running int64
	yieldUntil        [wire.Emergency + 1]time.Time // by the rank that gives way
}

// NewShaper divides a link's capacity. Each reservation takes share of it.
func NewShaper(capacity, share int64) *Shaper {
	s := &Shaper{capacity: capacity, share: share, ordinary: rate.NewLimiter(rate.Inf, shapeChunk)}
	s.yielding = rate.NewLimiter(rate.Limit(cmp.Or(capacity/10, yieldRate))/8, shapeChunk)
	s.adjust()
	return s
}

// adjust leaves ordinary transfers a tenth of the link, so that none times out.
func (s *Shaper) adjust() {
	switch {
	case s.capacity > 0:
		s.ordinary.SetLimit(rate.Limit(max(s.capacity-s.reserved*s.share, s.capacity/10)) / 8)
	case s.running > 0:
		s.ordinary.SetLimit(yieldRate / 8)
	default:
		s.ordinary.SetLimit(rate.Inf)
	}
}

func (s *Shaper) add(counter *int64, n int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	*counter += n
	s.adjust()
}

// Reserve sets a share aside until release. An emergency is never refused.
func (s *Shaper) Reserve(emergency bool) (release func(), err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.capacity > 0 && !emergency && (s.reserved+1)*s.share > s.capacity-s.capacity/10 {
		return nil, ErrNoCapacity
	}
	s.reserved++
	s.adjust()
	return sync.OnceFunc(func() { s.add(&s.reserved, -1) }), nil
}

// Protect marks a transfer with a reservation as running until done. That
// matters where the capacity is not known, and so no share was set aside.
func (s *Shaper) Protect() (done func()) {
	s.add(&s.running, 1)
	return func() { s.add(&s.running, -1) }
}

// ClearWay slows, for a moment, the transfers that rank below u.
func (s *Shaper) ClearWay(u wire.Urgency) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for lower := range u {
		s.yieldUntil[lower] = time.Now().Add(yieldFor)
	}
}

// yieldTime returns how much longer transfers of rank u give way.
func (s *Shaper) yieldTime(u wire.Urgency) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	return time.Until(s.yieldUntil[u])
}

// Reader returns r, slowed to the bandwidth that its rank leaves it.
func (s *Shaper) Reader(ctx context.Context, r io.Reader, u wire.Urgency) io.Reader {
	return &shapedReader{ctx, r, s, u}
}

type shapedReader struct {
	ctx     context.Context
	r       io.Reader
	shaper  *Shaper
	urgency wire.Urgency
}

func (s *shapedReader) Read(p []byte) (int, error) {
	if err := context.Cause(s.ctx); err != nil {
		return 0, err
	}
	limited := s.urgency == wire.Normal && s.shaper.ordinary.Limit() != rate.Inf
	if limited || s.shaper.yieldTime(s.urgency) > 0 {
		p = p[:min(len(p), shapeChunk)]
	}
	n, err := s.r.Read(p)
	s.shaper.ClearWay(s.urgency)
	stopped := s.yield(min(n, shapeChunk))
	if limited && stopped == nil {
		stopped = s.shaper.ordinary.WaitN(s.ctx, n)
	}
	return n, cmp.Or(err, stopped)
}

// yield waits for n bytes' turn at the lowered rate, or until the way need not be clear any more.
func (s *shapedReader) yield(n int) error {
	left := s.shaper.yieldTime(s.urgency)
	if left <= 0 {
		return nil
	}
	turn := s.shaper.yielding.ReserveN(time.Now(), n)
	for ; left > 0; left = s.shaper.yieldTime(s.urgency) {
		if turn.Delay() == 0 {
			return nil
		}
		select {
		case <-time.After(min(left, turn.Delay())):
		case <-s.ctx.Done():
			turn.Cancel()
			return context.Cause(s.ctx)
		}
	}
	turn.Cancel()
	return nil
}
