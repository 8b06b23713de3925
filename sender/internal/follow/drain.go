package follow

import (
	"math"
	"time"
)

// A pause of one round trip lets our bytes leave the queues, and keeps the link busy
// while they do. The round trip just after it shows the path, and other flows' queue.
const (
	drainEvery      = 400 * time.Millisecond
	drainRoundTrips = 12 // at least, from one to the next
	longestDrain    = time.Second
)

// drain is the last such pause.
type drain struct{ from, until, next time.Time }

func (c *Controller) drainIfDue(now time.Time) {
	var pause time.Duration
	for _, m := range c.watched {
		pause = max(pause, m.roundTrip*9/8)
	}
	if c.sent == 0 || now.Before(c.drain.next) || pause == 0 || pause > longestDrain || c.cfg.MinRate > 0 && c.rate < 1.25*c.floor {
		return
	}
	c.drain = drain{now, now.Add(pause), now.Add(max(drainEvery, drainRoundTrips*pause))}
}

// roundTrips is what a receiver's round trip is without our own bytes in the way.
type roundTrips struct {
	spans [2]time.Duration // the least of the last two; a path can change
	since time.Time

	// drained is the round trip after pauses. TCP's queue comes and goes, so it holds its peaks for a while.
	drained   time.Duration
	drainedAt time.Time
}

const (
	leastSpan       = 30 * time.Second
	drainedHalfLife = 2 * time.Second
)

// add takes the round trip of a probe that left at sentAt.
func (r *roundTrips) add(roundTrip time.Duration, sentAt time.Time, d *drain, interval time.Duration) {
	switch {
	case r.since.IsZero():
		*r = roundTrips{[2]time.Duration{roundTrip, roundTrip}, sentAt, roundTrip, sentAt}
	case sentAt.Sub(r.since) > leastSpan && r.drainedAt.After(r.since):
		r.spans, r.since = [2]time.Duration{roundTrip, r.spans[0]}, sentAt
	}
	r.spans[0] = min(r.spans[0], roundTrip)
	if r.drainedAt.Before(d.until) && !sentAt.Before(d.until) && sentAt.Sub(d.until) <= interval {
		faded := float64(r.drained) * math.Exp2(-sentAt.Sub(r.drainedAt).Seconds()/drainedHalfLife.Seconds())
		r.drained, r.drainedAt = max(time.Duration(faded), roundTrip), sentAt
	}
}

func (r *roundTrips) least() time.Duration { return min(r.spans[0], r.spans[1]) }
