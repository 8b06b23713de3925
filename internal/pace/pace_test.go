package pace

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"testing"
	"testing/synctest"
	"time"
)

var rates = []int64{64e3, 10e6, 500e6, 1e9, 5e9}

// simulation sends bursts on a made-up clock whose sleeps end late, as real ones do.
type simulation struct {
	*Pacer
	now  time.Time
	rng  *rand.Rand
	busy int // one sleep in so many finds another process on the core
}

func simulate(rate int64) *simulation {
	return &simulation{New(rate), time.Now(), rand.New(rand.NewPCG(1, 2)), 200}
}

// run returns the bytes that leave within span.
func (s *simulation) run(span time.Duration) (bytes float64) {
	for end := s.now.Add(span); ; {
		n := s.Burst() / 1400 * 1400
		if delay, fine := s.reserve(s.now, n); delay > 0 {
			late := time.Millisecond
			if fine {
				late = sleepGrain
			}
			if s.rng.IntN(s.busy) == 0 {
				late = 5 * time.Millisecond
			}
			s.now = s.now.Add(delay + time.Duration(s.rng.Int64N(int64(late))))
		}
		if s.now.After(end) {
			return bytes
		}
		bytes += float64(n)
	}
}

func TestRateHoldsDespiteLateSleeps(t *testing.T) {
	for _, rate := range rates {
		got := simulate(rate).run(30*time.Second) * 8 / 30
		if math.Abs(got/float64(rate)-1) > 0.01 {
			t.Errorf("%d bit/s came out as %.0f", rate, got)
		}
	}
}

func TestModestRatesHoldOnABusyMachine(t *testing.T) {
	for _, rate := range []int64{1e6, 10e6, 100e6} {
		s := simulate(rate)
		s.busy = 2
		if got := s.run(30*time.Second) * 8 / 30; math.Abs(got/float64(rate)-1) > 0.01 {
			t.Errorf("%d bit/s came out as %.0f", rate, got)
		}
	}
}

func TestCatchingUpIsBounded(t *testing.T) {
	for _, rate := range rates {
		for _, stall := range []time.Duration{80 * time.Millisecond, 200 * time.Millisecond, time.Hour} {
			s := simulate(rate)
			s.run(time.Second)
			s.now = s.now.Add(stall)
			const window = 2 * time.Millisecond
			limit := peakFactor*maxBurst + float64(s.Burst()) + peakFactor*float64(rate)/8*(window+sleepGrain).Seconds()
			if got := s.run(window); got > limit {
				t.Errorf("%d bit/s, %v stall: a burst of %.0f bytes, over %.0f", rate, stall, got, limit)
			}
		}
	}
}

func TestBurst(t *testing.T) {
	for rate, want := range map[int64]int{64e3: 1514, 100e6: 12500, 5e9: 65536} {
		if got := New(rate).Burst(); got != want {
			t.Errorf("%d bit/s: got %d, want %d", rate, got, want)
		}
	}
}

func TestWaitFollowsTheRateAndTheContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, start := New(8000), time.Now()
		wait := func(ctx context.Context, want time.Duration, wantErr error) {
			t.Helper()
			if err := p.Wait(ctx, 1000); !errors.Is(err, wantErr) || time.Since(start) != want {
				t.Fatalf("got %v at %v, want %v at %v", err, time.Since(start), wantErr, want)
			}
		}
		wait(t.Context(), 0, nil)
		wait(t.Context(), time.Second, nil)
		p.SetRate(16000)
		wait(t.Context(), 1500*time.Millisecond, nil)
		ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
		defer cancel()
		wait(ctx, 1600*time.Millisecond, context.DeadlineExceeded)
		p.SetRate(0)
		wait(t.Context(), 1600*time.Millisecond, nil)
		wait(ctx, 1600*time.Millisecond, context.DeadlineExceeded)
	})
}

// BenchmarkAccuracy runs on the real clock.
func BenchmarkAccuracy(b *testing.B) {
	for name, rate := range map[string]int64{"64k": 64e3, "10M": 10e6, "500M": 500e6, "1G": 1e9, "5G": 5e9} {
		b.Run(name, func(b *testing.B) {
			p := New(rate)
			_ = p.Wait(b.Context(), p.Burst())
			for b.Loop() {
				_ = p.Wait(b.Context(), p.Burst())
			}
			b.ReportMetric(100*float64(b.N*p.Burst()*8)/b.Elapsed().Seconds()/float64(rate), "%rate")
		})
	}
}
