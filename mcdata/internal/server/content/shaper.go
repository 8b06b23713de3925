package content

import (
	"context"
	"errors"
	"io"
	"sync"

	"golang.org/x/time/rate"
)

const (
	// shapeChunk is the most that a shaped transfer moves in one step.
	shapeChunk = 32 << 10
	// yieldRate, in bits a second, is what ordinary uploads share while a
	// protected one runs on a link of unknown capacity.
	yieldRate = 8_000_000
)

// ErrNoCapacity refuses a reservation.
var ErrNoCapacity = errors.New("the upload capacity is fully reserved")

// Shaper keeps bandwidth free for protected transfers by slowing the ordinary
// ones. TCP passes that on to their senders.
type Shaper struct {
	capacity, share int64 // bits a second: of the link (0 if not known), and of one reservation
	ordinary        *rate.Limiter

	mu                sync.Mutex
	reserved, running int64
}

// NewShaper divides a link's capacity. Each reservation takes share of it.
func NewShaper(capacity, share int64) *Shaper {
	s := &Shaper{capacity: capacity, share: share, ordinary: rate.NewLimiter(rate.Inf, shapeChunk)}
	s.adjust()
	return s
}

// adjust leaves ordinary transfers a tenth of the link, so that none times out.
func (s *Shaper) adjust() {
	switch {
	case s.capacity > 0:
		s.ordinary.SetLimit(rate.Limit(max(s.capacity-(s.reserved+s.running)*s.share, s.capacity/10)) / 8)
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

// Protect marks a protected transfer as running until done. One with a
// reservation already has its share, if the capacity is known.
func (s *Shaper) Protect(reserved bool) (done func()) {
	if reserved && s.capacity > 0 {
		return func() {}
	}
	s.add(&s.running, 1)
	return func() { s.add(&s.running, -1) }
}

// Ordinary returns r, slowed to the bandwidth that is not reserved.
func (s *Shaper) Ordinary(ctx context.Context, r io.Reader) io.Reader {
	return &shapedReader{ctx, r, s.ordinary}
}

type shapedReader struct {
	ctx     context.Context
	r       io.Reader
	limiter *rate.Limiter
}

func (s *shapedReader) Read(p []byte) (int, error) {
	if s.limiter.Limit() == rate.Inf {
		return s.r.Read(p)
	}
	n, err := s.r.Read(p[:min(len(p), shapeChunk)])
	if stopped := s.limiter.WaitN(s.ctx, n); stopped != nil && err == nil {
		return n, stopped
	}
	return n, err
}
