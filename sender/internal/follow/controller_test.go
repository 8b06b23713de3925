package follow

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"testing"
	"time"

	"example.com/flutecast/flute/feedback"
)

func expect(t *testing.T, what string, got, least, most float64) {
	t.Helper()
	if t.Logf("%s: %.3f", what, got); !(got >= least && got <= most) {
		t.Errorf("%s is %.3f, want %g to %g", what, got, least, most)
	}
}

func TestTheSlowestLinkIsFilledAndNotOverrun(t *testing.T) {
	for name, c := range map[string]struct {
		mbits        []float64 // the slowest last
		loss, buffer float64
		used, cost   float64
	}{
		"gigabit":        {mbits: []float64{1000, 1000}, used: 0.95, cost: 1.001},
		"ten gigabit":    {mbits: []float64{10000}, used: 0.85, cost: 1.02},
		"mixed":          {mbits: []float64{1000, 1000, 200}, used: 0.95, cost: 1.001},
		"slow":           {mbits: []float64{20, 20, 20}, used: 0.95, cost: 1.001},
		"very slow":      {mbits: []float64{1000, 1}, used: 0.9, cost: 1.01},
		"one among many": {mbits: append(slices.Repeat([]float64{1000}, 29), 20), used: 0.95, cost: 1.05},
		"2% loss":        {mbits: []float64{400, 400, 400}, loss: 0.02, used: 0.93, cost: 1.001},
		"20% loss":       {mbits: []float64{400, 400}, loss: 0.2, used: 0.85, cost: 1.01},
		"slow and lossy": {mbits: []float64{20, 20}, loss: 0.05, used: 0.88, cost: 1.01},
		"shallow buffer": {mbits: []float64{1000, 100}, buffer: 32 << 10, used: 0.85, cost: 1.06},
	} {
		for seed := range uint64(3) {
			t.Run(fmt.Sprint(name, " ", seed), func(t *testing.T) {
				w := newWorld(seed, Config{Expect: len(c.mbits)})
				var slowest *link
				for _, mbits := range c.mbits {
					slowest = w.add(mbits, 1, c.loss)
				}
				if c.buffer > 0 {
					slowest.buffer = c.buffer
				}
				used, cost := w.start().measure(slowest, 5*time.Second)
				expect(t, "the share of the link", used, c.used, 2)
				expect(t, "the cost", cost, 1, c.cost)
				if loss, _ := w.Loss(); c.buffer == 0 && c.mbits[0] < 10000 {
					expect(t, "the loss to plan for", loss, c.loss*0.6, c.loss*1.5)
				}
			})
		}
	}
}

func TestAGigabitIsReachedQuickly(t *testing.T) {
	for _, n := range []int{2, 100} {
		w := newWorld(1, Config{Expect: n})
		l := w.add(1000, n, 0)
		w.start().runFor(700 * time.Millisecond)
		used, _ := w.measure(l, 100*time.Millisecond)
		expect(t, "the share after 0.7 s", used, 0.95, 1.1)
	}
}

func TestALinkThatDropsAndRecovers(t *testing.T) {
	for _, mbits := range []float64{50, 400, 1000} {
		w := newWorld(1, Config{Expect: 2})
		w.add(1000, 1, 0)
		l := w.add(mbits, 1, 0)
		w.start().runFor(2 * time.Second)
		sent, carried := w.sent, l.carried
		w.scale(l, 0.1)
		w.runFor(3 * time.Second)
		w.scale(l, 10)
		w.runFor(2 * time.Second)
		expect(t, "the share of what it allowed", (l.carried-carried)/(2.3*l.rate), 0.8, 1.1)
		expect(t, "the cost", float64(w.sent-sent)/(l.carried-carried), 1, 1.05)
	}
}

func TestTCPKeepsAShareAndSoDoWe(t *testing.T) {
	for _, mbits := range []float64{50, 200, 500} {
		for _, headStart := range []time.Duration{0, time.Second} {
			w := newWorld(1, Config{Expect: 1})
			l := w.add(mbits, 1, 0)
			tcp := w.reno(l)
			w.runFor(headStart)
			w.start().runFor(time.Second)
			before := *tcp
			used, cost := w.measure(l, 5*time.Second)
			expect(t, "our share", used, 0.25, 0.75)
			expect(t, "TCP's share", (*tcp-before)/(5*l.rate), 0.25, 0.75)
			expect(t, "the cost", cost, 1, 1.03)
		}
	}
}

func TestASlowDiskIsNotOverrun(t *testing.T) {
	for _, disk := range []float64{3e6, 40e6} {
		w := newWorld(1, Config{Expect: 2})
		w.add(1000, 1, 0)
		l := w.add(1000, 1, 0)
		r := l.listeners[0]
		r.disk = disk
		w.start().watchForStalls(r)
		w.runFor(time.Second)
		r.freeAt += 3 * time.Second // it stalls
		w.runFor(10 * time.Second)
		used, _ := w.measure(l, 5*time.Second)
		expect(t, "the share of the disk", used*l.rate/disk, 0.9, 1.1)
		expect(t, "packets overrun", float64(r.overrun), 0, 0)
	}
}

func TestWhoHoldsNobodyBack(t *testing.T) {
	for name, c := range map[string]struct {
		minRate int64
		befall  func(*link)
		after   time.Duration
		named   bool
	}{
		"dead":              {befall: func(l *link) { l.listeners[0].dead = true }, after: time.Second},
		"under the minimum": {minRate: 100e6, befall: func(l *link) { l.rate = 20e6 / 8 }, after: 2 * time.Second, named: true},
		"with a slow disk":  {minRate: 100e6, befall: func(l *link) { l.listeners[0].disk = 2e6 }, after: 2 * time.Second, named: true},
		"hung":              {befall: func(l *link) { l.listeners[0].disk = 1 }, after: 11 * time.Second, named: true},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(1, Config{Expect: 2, MinRate: c.minRate})
			fast, other := w.add(1000, 1, 0), w.add(200, 1, 0)
			w.start().watchForStalls(other.listeners[0])
			w.runFor(time.Second)
			c.befall(other)
			w.runFor(c.after)
			used, _ := w.measure(fast, time.Second)
			expect(t, "the share of the fast link", used, 0.95, 1.1)
			if _, named := w.left["1"]; named != c.named || w.low < c.minRate {
				t.Errorf("left behind: %v; the lowest rate was %d", w.left, w.low)
			}
		})
	}
}

func TestTheRateStaysLowUntilAllHaveAnswered(t *testing.T) {
	for _, answering := range []int{0, 2} {
		w := newWorld(1, Config{Expect: 3})
		for range answering {
			w.add(1000, 1, 0)
		}
		w.start().runFor(2 * time.Second)
		expect(t, "the highest rate", float64(w.high), BlindRate, BlindRate)
	}
}

func TestAbsurdReportsKeepTheRateInBounds(t *testing.T) {
	for seed := range uint64(20) {
		w := newWorld(seed, Config{Expect: 2, MinRate: 5e6, MaxRate: 300e6})
		w.add(1000, 2, 0)
		w.start()
		w.tamper = func(r *feedback.Report) {
			switch w.rng.IntN(12) {
			case 0:
				r.Rate = []float32{0, -1, math.MaxFloat32, float32(math.NaN()), float32(math.Inf(1))}[w.rng.IntN(5)]
			case 1:
				r.Hold = time.Duration(w.rng.Int64())
			case 2:
				r.Lost, r.Expected = w.rng.Uint32(), w.rng.Uint32()
			case 3:
				r.Seq += w.rng.Uint32() >> w.rng.IntN(32)
			case 4:
				r.Alarm, r.Stalled, r.Overflow = true, true, true
			}
		}
		w.runFor(2 * time.Second)
		expect(t, "the lowest rate", float64(w.low), 5e6, 300e6)
		expect(t, "the highest rate", float64(w.high), 5e6, 300e6)
	}
}

func TestFeedbackFromACrowdStaysSmall(t *testing.T) {
	t.Parallel()
	w := newWorld(1, Config{Expect: 10000})
	crowd, one := w.add(1000, 9899, 0), w.add(50, 1, 0)
	w.add(1000, 100, 0.02)
	w.start()
	expect(t, "seconds for the roll", w.now.Seconds(), 0, 15)
	// First one receiver is slow, and then nearly all are at once.
	for _, slowest := range []*link{one, crowd} {
		sent := w.sent
		if w.feedback = 0; slowest == crowd {
			w.scale(crowd, 0.03)
		}
		w.runFor(2 * time.Second)
		used, cost := w.measure(slowest, 2*time.Second)
		expect(t, "the share of the slowest link", used, 0.9, 1.1)
		expect(t, "the cost", cost, 1, 1.05)
		expect(t, "feedback in percent of the data", 100*w.feedback/float64(w.sent-sent), 0, 1)
	}
	expect(t, "reports in the busiest second", float64(slices.Max(slices.Collect(maps.Values(w.reports)))), 0, 2000)
}

func TestTheRateRecoversWhenTheOnlyFeedbackEnds(t *testing.T) {
	w := newWorld(1, Config{Expect: 1})
	l := w.add(2, 1, 0)
	w.start().runFor(3 * time.Second)
	l.listeners[0].dead = true
	w.runFor(10 * time.Second)
	if w.Rate() != BlindRate || w.left["0"] == "" {
		t.Errorf("the rate is %d, and told was %q", w.Rate(), w.left)
	}
}

func TestProbesKeepToALowLimit(t *testing.T) {
	w := newWorld(1, Config{Expect: 1, MaxRate: 32e3})
	w.add(100, 1, 0)
	probes := w.start().history.next
	w.runFor(20 * time.Second)
	expect(t, "the probes' share", float64(w.history.next-probes)*probeBytes/float64(w.sent), 0, 0.06)
	expect(t, "receivers named", float64(len(w.left)), 0, 0)
}

func TestStoringIsProgressAndIdlingIsNot(t *testing.T) {
	w := newWorld(1, Config{Expect: 1})
	w.add(100, 1, 0)
	w.start().runFor(time.Second)
	expect(t, "progress", float64(w.Progress()), 0, 0)
	w.tamper = func(r *feedback.Report) { r.Stored = 1 }
	w.runFor(time.Second)
	expect(t, "progress", float64(w.Progress()), 1, 1)
}
