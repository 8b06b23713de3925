package follow

import (
	"time"

	"example.com/flutecast/flute/feedback"
)

// Reports of all kinds together stay within a budget, however many receivers there are.
const (
	mostReports  = 1500  // a second
	leastReports = 40    //
	reportShare  = 0.007 // of the rate
	reportBytes  = 100   // on the wire

	// Probes keep to a share of a rate that the user has set.
	probeShare, probeBytes = 0.04, 150

	watchedShare, alarmShare, sampleShare, callShare = 0.6, 0.15, 0.1, 0.15

	shortestInterval = 2 * time.Millisecond
	// A few receivers cost little whatever the rate, and may be asked this often.
	fewInterval, fewBytes = 10 * time.Millisecond, 12 << 10
	rollInterval          = 5 * time.Millisecond
	quietInterval         = 50 * time.Millisecond
	idleInterval          = 250 * time.Millisecond // after idleAfter without data
	idleAfter             = 3 * time.Second

	samplesASecond = 4 // at most, from one receiver
	leastCall      = 1.0 / 256
)

// bucket meters the reports that receivers send of their own accord.
type bucket struct{ credit float64 }

func (b *bucket) fill(reports float64) { b.credit = min(b.credit+reports, 32) }

// schedule decides when probes leave, and who should answer them.
type schedule struct {
	probedAt      time.Time
	alarms, calls bucket

	call      float64 // the chance of answering the roll, which sweeps upward until answers come
	answers   int     // since it last changed
	calledAt  time.Time
	joinedAt  time.Time
	confirmed []uint64
}

func newSchedule(now time.Time) schedule {
	return schedule{probedAt: now.Add(-idleInterval), call: leastCall, calledAt: now, joinedAt: now}
}

func (s *schedule) confirm(tag uint64, now time.Time) {
	s.joinedAt = now
	s.calls.credit--
	if s.answers++; len(s.confirmed) < 8*feedback.MaxTags {
		s.confirmed = append(s.confirmed, tag)
	}
}

// budget returns the reports a second.
func (c *Controller) budget() float64 {
	if c.sent == 0 { // the link is free for the roll
		return mostReports
	}
	return min(max(c.rate*reportShare/reportBytes, leastReports), mostReports)
}

// interval returns the time between probes while data flows.
func (c *Controller) interval() time.Duration {
	if len(c.watched) == 0 {
		return quietInterval
	}
	seconds := float64(len(c.watched)) / (c.budget() * watchedShare)
	if len(c.members) <= 4*maxWatched {
		seconds = min(seconds, max(fewInterval.Seconds(), fewBytes/c.rate))
	}
	return max(time.Duration(seconds*float64(time.Second)), shortestInterval)
}

// Due returns when the next probe should leave.
func (c *Controller) Due() time.Time {
	limit, share := c.roof, probeShare
	if c.fixed {
		limit = c.rate
	}
	if c.sent == 0 {
		share *= 10
	}
	due, affordable := c.due(), c.probedAt.Add(time.Duration(probeBytes/(share*limit)*float64(time.Second)))
	if due.Before(affordable) {
		return affordable
	}
	return due
}

func (c *Controller) due() time.Time {
	if c.probedAt.Before(c.drain.until) { // one leaves as the pause ends
		if next := c.probedAt.Add(c.interval()); next.Before(c.drain.until) {
			return next
		}
		return c.drain.until
	}
	interval, quiet := c.interval(), c.probedAt.Sub(c.dataAt)
	switch {
	case c.sent == 0 && c.probedAt.Sub(c.joinedAt) < idleAfter || len(c.confirmed) > 0:
		// In a crowd, each call brings many answers.
		if roll := min(rollInterval+time.Duration(len(c.members))*rollInterval/32, 4*rollInterval); c.sent == 0 || roll < interval {
			interval = roll
		}
	case quiet > idleAfter:
		interval = idleInterval
	case quiet > quietInterval:
		interval = max(interval, quietInterval)
	}
	return c.probedAt.Add(interval)
}

// Probe fills in the next probe, which must leave at once, before any more data.
func (c *Controller) Probe(p *feedback.Probe, now time.Time) {
	c.tend(now)
	elapsed := min(now.Sub(c.probedAt), idleInterval).Seconds()
	reports, calls := c.budget()*elapsed, callShare
	if c.sent == 0 {
		calls += watchedShare
	}
	c.probedAt = now
	c.alarms.fill(reports * alarmShare)
	c.calls.fill(reports * calls)
	*p = feedback.Probe{
		TSI: c.cfg.TSI, Run: c.cfg.Run, Port: c.cfg.Port, Seq: c.history.add(sending{now, c.sent, c.rate}), Time: now.Sub(c.epoch),
		Packets: c.packets, Rate: float32(c.rate), Members: uint32(len(c.members)), Call: float32(c.nextCall(now)),
		Sample: float32(min(reports*sampleShare/float64(max(len(c.members), 1)), samplesASecond*elapsed)),
		Alarms: !c.fixed && c.alarms.credit > 0, Queue: float32(1.5 * max(mostTarget, c.rate*shortestQueue)), Loss: float32(c.loss.usual),
		Watched: p.Watched[:0], Enrolled: p.Enrolled[:0],
	}
	for _, m := range c.watched {
		p.Watched = append(p.Watched, m.tag)
	}
	n := min(len(c.confirmed), feedback.MaxTags/2) // fits the least MTU
	p.Enrolled, c.confirmed = append(p.Enrolled, c.confirmed[:n]...), c.confirmed[n:]
}

// nextCall calls once a round trip, so that it sees what each call brought.
func (c *Controller) nextCall(now time.Time) float64 {
	const few, many = 12, 32
	if c.calls.credit <= 0 || c.limiter != nil && now.Sub(c.calledAt) < c.limiter.delay {
		return 0
	}
	switch {
	case c.answers > many:
		c.call /= 2
	case c.answers == 0 && c.call >= 1:
		c.call = leastCall
	case c.answers == 0:
		c.call *= 4
	case c.answers <= few:
		c.call *= 2
	}
	c.call, c.answers, c.calledAt = min(c.call, 1), 0, now
	return c.call
}
