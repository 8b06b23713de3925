// Package pace spreads packets over time to hold a bit rate.
//
// Two schedules run side by side. The mean schedule holds the rate, and keeps
// time lost to late wake-ups so that it can be made good. The peak schedule
// bounds how fast that happens, so that catching up never floods a switch.
package pace

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

const (
	minBurst       = 1514      // one full Ethernet frame
	maxBurst       = 64 << 10  // fits the port buffer of a small switch
	unlimitedBurst = 512 << 10 // spreads the cost of a call, and stays in cache
	burstTime      = time.Millisecond

	peakFactor = 1.25
	// maxLag is the most lost time that is made good. A longer gap is a pause.
	maxLag = 100 * time.Millisecond
)

// A Pacer tells a sender when its next burst is due. It is safe for concurrent use.
type Pacer struct {
	mu         sync.Mutex
	rate       int64
	mean, peak time.Time // when each schedule allows the next burst

	spare atomic.Pointer[time.Timer] // kept so that waiting allocates nothing
}

// New returns a Pacer for a rate in bits a second. 0 means no limit.
func New(bitsPerSecond int64) *Pacer {
	return &Pacer{rate: max(bitsPerSecond, 0)}
}

// SetRate changes the rate, from the next call of Wait.
func (p *Pacer) SetRate(bitsPerSecond int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	rate, now := max(bitsPerSecond, 0), time.Now()
	switch owed := p.mean.Sub(now); {
	case rate == p.rate:
	case rate == 0 || owed < -maxLag:
		p.mean, p.peak = time.Time{}, time.Time{}
	case owed > 0: // a number of bytes, which takes another time now
		p.mean, p.peak = now.Add(time.Duration(float64(owed)*float64(p.rate)/float64(rate))), time.Time{}
	default: // a late wake-up is made good, and no more
		p.mean = now.Add(max(owed, -2*burstTime))
	}
	p.rate = rate
}

// Rate returns the rate in force.
func (p *Pacer) Rate() int64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.rate
}

// Burst returns the most wire bytes to put in the next batch: a millisecond's
// worth, between one frame and 64 KiB. A jumbo frame that exceeds it goes alone.
func (p *Pacer) Burst() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.burst()
}

func (p *Pacer) burst() int {
	if p.rate == 0 {
		return unlimitedBurst
	}
	return int(min(max(p.rate/8/int64(time.Second/burstTime), minBurst), maxBurst))
}

func (p *Pacer) airtime(bytes int) time.Duration {
	return time.Duration(float64(bytes) * 8 * float64(time.Second) / float64(p.rate))
}

// Wait returns when wireBytes may be sent, or when ctx ends.
func (p *Pacer) Wait(ctx context.Context, wireBytes int) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	delay, fine := p.reserve(time.Now(), wireBytes)
	switch {
	case delay <= 0:
		return nil
	case fine && delay < burstTime:
		sleepBriefly(delay)
		return nil
	}
	return p.sleep(ctx, delay)
}

// reserve books a burst and returns how long it must wait. fine is set at rates
// where bursts follow each other faster than the runtime's timers can tick.
func (p *Pacer) reserve(now time.Time, bytes int) (delay time.Duration, fine bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.rate == 0 {
		return 0, false
	}
	if now.Sub(p.mean) > maxLag {
		p.mean, p.peak = now, now
	}
	// A late sender may make good one switch-sized burst at once.
	p.peak = later(p.peak, now.Add(-max(p.airtime(maxBurst), sleepGrain)))
	due := later(p.mean, p.peak)
	airtime := p.airtime(bytes)
	p.mean = p.mean.Add(airtime)
	p.peak = p.peak.Add(time.Duration(float64(airtime) / peakFactor))
	return due.Sub(now), p.burst() == maxBurst
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

func (p *Pacer) sleep(ctx context.Context, d time.Duration) error {
	timer := p.spare.Swap(nil)
	if timer == nil {
		timer = time.NewTimer(d)
	} else {
		timer.Reset(d)
	}
	defer p.spare.Store(timer)
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		timer.Stop()
		return ctx.Err()
	}
}
