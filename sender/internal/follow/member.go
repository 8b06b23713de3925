package follow

import (
	"time"

	"example.com/flutecast/flute/feedback"
)

const (
	// hostWindow is how far the sender may be ahead of what a receiver has taken
	// in. It is half of what that receiver can queue.
	hostWindow = 16 << 20
	// Without news from a watched receiver, so much may leave beyond what its usual reports cover.
	silentBytes = 256 << 10
	silentTime  = 30 * time.Millisecond

	deadAfter  = 500 * time.Millisecond // without a report
	goneAfter  = 5 * time.Second        // without a report, and so worth telling
	stuckAfter = 10 * time.Second       // of reports without progress
	slowAfter  = time.Second            // under the least rate
	leftFor    = time.Minute
	// Multicast repair is not tried for a receiver that loses more.
	hopelessLoss = 0.5
)

// member is a receiver that has answered the roll.
type member struct {
	tag    uint64
	id     string
	before uint64 // the tag of the member whose place it took

	seq            uint32 // of the last probe that it answered
	hold           time.Duration
	expected, lost uint32
	stored         uint8
	stalled        bool
	taken          int64 // what had been sent before that probe
	sentWhenHeard  int64

	askedAt    time.Time // the first probe since its last report, if it is watched
	advancedAt time.Time
	slowSince  time.Time
	leftUntil  time.Time

	empty            roundTrips
	roundTrip, delay time.Duration // as of its last report
	path
}

func newMember(r *feedback.Report) *member {
	return &member{tag: r.Tag, id: r.ID, seq: r.Seq - 1, expected: r.Expected, lost: r.Lost}
}

// isNews refuses a report that was overtaken, or is played again.
func (m *member) isNews(r *feedback.Report) bool {
	return int32(r.Seq-m.seq) > 0 || r.Seq == m.seq && r.Stalled && r.Hold > m.hold
}

func (m *member) heard(r *feedback.Report, sent int64, now time.Time) {
	if r.Seq != m.seq {
		m.advancedAt = now
	}
	m.seq, m.hold, m.stalled, m.sentWhenHeard, m.askedAt = r.Seq, r.Hold, r.Stalled, sent, time.Time{}
}

func (m *member) begin(rate, usualLoss float64) {
	// In a lossy crowd, each would otherwise cost a slow spell to learn the same.
	m.path = newPath(rate, max(m.random, min(m.lifetimeLoss(), usualLoss)))
	m.slowSince = time.Time{}
}

func (m *member) measure(r *feedback.Report, s sample, watched bool, nextProbe uint32, now time.Time) {
	packets, lost := float64(max(int32(r.Expected-m.expected), 0)), float64(int32(r.Lost-m.lost))
	if m.expected, m.lost, m.taken = r.Expected, r.Lost, s.sent; r.Stalled {
		return
	}
	if m.delay = s.delay; watched {
		m.update(s, losses{packets, min(max(lost, -packets), packets), r.Overflow, r.Seq}, nextProbe, now)
	}
}

func (m *member) lifetimeLoss() float64 {
	return min(max(float64(int32(m.lost))/max(float64(m.expected), 1), 0), 1)
}

// silent allows more to a stalled receiver in a crowd, which cannot know that it is watched.
func (m *member) silent(members int, now time.Time) bool {
	limit := deadAfter + 2*m.delay
	if m.stalled {
		limit += min(time.Duration(members)*20*time.Millisecond, 2*time.Second)
	}
	return !m.askedAt.IsZero() && now.Sub(m.askedAt) > limit
}

// waitsFor reports whether a receiver's disk or processor is behind, or its reports have stopped.
func (c *Controller) waitsFor(m *member) bool {
	unanswered := silentBytes + c.rate*(silentTime+3*c.interval()).Seconds()/(1-m.random)
	return c.sent-m.taken > hostWindow || float64(c.sent-m.sentWhenHeard) > unanswered
}

// hopeless says why the others should no longer wait for m, if so.
func (c *Controller) hopeless(m *member, now time.Time) string {
	behind := c.sent-m.taken > hostWindow
	if slow := c.cfg.MinRate > 0 && (m.allowed < c.floor || c.sent-m.taken > hostWindow+1<<20); !slow {
		m.slowSince = time.Time{}
	} else if m.slowSince.IsZero() {
		m.slowSince = now
	}
	switch {
	case !m.slowSince.IsZero() && now.Sub(m.slowSince) > slowAfter:
		return "it is slower than the least rate"
	case behind && now.Sub(m.advancedAt) > stuckAfter:
		return "it has stopped taking packets in"
	case m.random > hopelessLoss:
		return "it loses most packets at any rate"
	}
	return ""
}

// lossEstimate sums up the loss that does not depend on the rate.
type lossEstimate struct {
	usual float64
	lossy int
	at    time.Time
}

func (l *lossEstimate) update(members map[uint64]*member, now time.Time) {
	if now.Sub(l.at) < 50*time.Millisecond+time.Duration(len(members))*50*time.Microsecond {
		return
	}
	const stale = 10 * time.Second
	*l = lossEstimate{at: now}
	for _, m := range members {
		if now.Sub(m.updatedAt) < stale && !now.Before(m.leftUntil) {
			l.usual = max(l.usual, m.usualLoss())
		}
	}
	for _, m := range members {
		if l.usual > 0 && max(m.lifetimeLoss(), m.usualLoss()) > l.usual*2/3 {
			l.lossy++
		}
	}
}

// Heard estimates what share of all packets so far a receiver has had, and tells
// whether its reports have stopped, and whether it was left to catch up.
func (c *Controller) Heard(id string, now time.Time) (share float64, silent, left bool) {
	m := c.byID[id]
	if m == nil {
		return 0, false, false
	}
	// One that is not watched reports at random. It misses 14 turns in a row once in a million times.
	turns := now.Sub(m.advancedAt).Seconds() * min(c.budget()*sampleShare/float64(len(c.members)), samplesASecond)
	share, silent = float64(m.expected)/max(float64(c.packets), 1), turns > 14
	if len(c.members) > maxWatched && !silent { // until then it is taken to be keeping up
		share += float64(c.sent-m.taken) / float64(max(c.sent, 1))
	}
	return min(share, 1) * (1 - m.lifetimeLoss()), silent, now.Before(m.leftUntil)
}
