package link

import (
	"context"
	"math"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

const mbit = 1_000_000

// pump sends as fast as f allows, taking some time to build each batch.
func pump(ctx context.Context, f *Flow, sent *atomic.Int64) {
	for n := f.Burst(); f.Wait(ctx, n) == nil; n = f.Burst() {
		sent.Add(int64(n))
		time.Sleep(100 * time.Microsecond)
	}
}

func plain(level int) Class { return Class{Level: level, Capable: true, Vulnerable: true} }

func TestShares(t *testing.T) {
	with := func(c Class, change func(*Class)) Class { change(&c); return c }
	limited := func(level int, rate int64) Class { return with(plain(level), func(c *Class) { c.Limit = rate * mbit }) }
	guaranteed := func(level int, rate int64) Class {
		return with(plain(level), func(c *Class) { c.Guaranteed = rate * mbit })
	}
	for name, tc := range map[string]struct {
		classes []Class
		want    []float64 // Mbit/s of 100
	}{
		"alone":                     {[]Class{plain(5)}, []float64{100}},
		"equals":                    {[]Class{plain(5), plain(5), plain(5), plain(5)}, []float64{25, 25, 25, 25}},
		"a small one keeps all":     {[]Class{limited(5, 10), plain(5), plain(5)}, []float64{10, 45, 45}},
		"priority":                  {[]Class{plain(9), plain(1)}, []float64{0, 100}},
		"the rest is not wasted":    {[]Class{limited(1, 30), plain(9), plain(9), plain(12)}, []float64{30, 35, 35, 0}},
		"guarantee beats priority":  {[]Class{guaranteed(15, 20), plain(1)}, []float64{20, 80}},
		"guarantee is only a floor": {[]Class{guaranteed(5, 20), plain(5)}, []float64{50, 50}},
		"too many guarantees":       {[]Class{guaranteed(2, 70), guaranteed(1, 70)}, []float64{30, 70}},
		"not vulnerable":            {[]Class{with(plain(9), func(c *Class) { c.Vulnerable = false }), plain(1)}, []float64{50, 50}},
		"not capable":               {[]Class{plain(9), with(plain(1), func(c *Class) { c.Capable = false })}, []float64{50, 50}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				const seconds = 2
				ctx, cancel := context.WithTimeout(t.Context(), seconds*time.Second)
				defer cancel()
				l, sent := New(100*mbit), make([]atomic.Int64, len(tc.classes))
				var running sync.WaitGroup
				for i, class := range tc.classes {
					running.Go(func() { pump(ctx, l.Join(class), &sent[i]) })
				}
				running.Wait()
				for i, want := range tc.want {
					if got := float64(sent[i].Load()) * 8 / seconds / mbit; math.Abs(got-want) > 2 {
						t.Errorf("flow %d got %.1f Mbit/s, want %.0f", i, got, want)
					}
				}
			})
		})
	}
}

func TestRaisingAWaitingFlowTakesEffectAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		l := New(100 * mbit)
		bulk, urgent := l.Join(plain(5)), l.Join(plain(9))
		var bulkSent, urgentSent atomic.Int64
		var running sync.WaitGroup
		running.Go(func() { pump(ctx, bulk, &bulkSent) })
		running.Go(func() { pump(ctx, urgent, &urgentSent) })
		step := func(d time.Duration) (bulk, urgent int64) {
			bulk, urgent = bulkSent.Load(), urgentSent.Load()
			time.Sleep(d)
			synctest.Wait() // a batch granted at this very instant belongs to this step
			return bulkSent.Load() - bulk, urgentSent.Load() - urgent
		}
		step(100 * time.Millisecond)
		if _, u := step(100 * time.Millisecond); u != 0 {
			t.Errorf("the lesser flow sent %d bytes", u)
		}
		urgent.Set(plain(1))
		if b, u := step(10 * time.Millisecond); b != 0 || u == 0 {
			t.Errorf("once raised: bulk sent %d bytes, urgent %d", b, u)
		}
		urgent.Set(plain(9))
		if b, _ := step(10 * time.Millisecond); b == 0 {
			t.Error("the bulk flow did not go on")
		}
		cancel()
		running.Wait()
	})
}
