// Package follow is the sender's side of feedback: it calls the roll, decides who
// reports when, and sets the rate by the slowest receiver. It is a state machine
// that is given the time. docs/rate.md explains the method.
//
// Inside the package, rates are bytes a second on the wire.
package follow

import (
	"cmp"
	"math"
	"slices"
	"time"

	"example.com/flutecast/flute/feedback"
)

const (
	// BlindRate is the most bits a second while a receiver that is waited for gives no feedback.
	BlindRate = 100e6
	startRate = 20e6 / 8
	leastRate = 64e3 / 8
	mostRate  = 400e9 / 8

	maxMembers = 1 << 16
	maxWatched = 4
)

// Config sets up a Controller. Its rates are bits a second.
type Config struct {
	TSI  uint64
	Run  uint32
	Port uint16
	// Expect is how many receivers must answer the roll before the rate may pass BlindRate.
	Expect           int
	MinRate, MaxRate int64 // 0 is no bound
	// OnLeft is told of a receiver that the rate no longer follows, and why.
	OnLeft func(id, why string)
	// OnTwin is told of an ID under which two receivers have answered.
	OnTwin func(id string)
}

// Controller is not safe for concurrent use.
type Controller struct {
	cfg         Config
	floor, roof float64
	epoch       time.Time
	fixed       bool // the rate is not ours to set

	members  map[uint64]*member // by tag
	byID     map[string]*member
	replaced map[uint64]replacement // by the tag that each ID had before
	watched  []*member
	limiter  *member
	quiet    []*member // were watched, and fell silent
	progress uint64
	loss     lossEstimate

	history history
	packets uint32
	sent    int64
	dataAt  time.Time // when data last wanted to leave
	sentAt  time.Time
	rate    float64
	reach   float64 // the most that the rate may have grown to, in a crowd
	ratedAt time.Time
	drain   drain

	schedule
}

// New returns a controller that has heard of nobody.
func New(cfg Config, now time.Time) *Controller {
	c := &Controller{
		cfg: cfg, floor: max(float64(cfg.MinRate)/8, leastRate), roof: mostRate, epoch: now,
		members: map[uint64]*member{}, replaced: map[uint64]replacement{}, byID: map[string]*member{}, schedule: newSchedule(now),
	}
	if cfg.MaxRate > 0 {
		c.roof = float64(cfg.MaxRate) / 8
	}
	c.floor, c.rate = min(c.floor, c.roof), BlindRate/8
	c.setRate(now)
	return c
}

// Fix says that the rate is set by someone else, or with a negative value that it
// follows the receivers again. Meanwhile they only answer the roll and report rarely.
func (c *Controller) Fix(bitsPerSecond int64) {
	if c.fixed = bitsPerSecond >= 0; c.fixed {
		c.watched, c.limiter, c.rate = nil, nil, float64(bitsPerSecond)/8
	}
	if c.rate == 0 { // no limit
		c.rate = BlindRate / 8
	}
}

// Rate returns the rate to send at, in bits a second.
func (c *Controller) Rate() int64 { return int64(c.rate * 8) }

// Sent notes data that is leaving.
func (c *Controller) Sent(packets, wireBytes int, now time.Time) {
	c.packets, c.sent, c.sentAt = c.packets+uint32(packets), c.sent+int64(wireBytes), now
}

// Admits reports whether a batch may leave, once the rate allows it. If not, ask
// again after the next report or probe.
func (c *Controller) Admits(wireBytes int, now time.Time) bool {
	c.dataAt = now
	starved := c.cfg.MinRate > 0 && now.Sub(c.sentAt).Seconds()*c.floor >= float64(wireBytes)
	return !now.Before(c.drain.until) && (starved || !slices.ContainsFunc(c.watched, c.waitsFor))
}

// Report takes a report that reached this machine at arrived. It returns whether
// that enrolled a receiver.
func (c *Controller) Report(r *feedback.Report, arrived, now time.Time) (enrolled bool) {
	probe, known := c.history.at(r.Seq)
	if r.Run != c.cfg.Run {
		return false
	}
	if by, ok := c.replaced[r.Tag]; ok {
		c.noteTwin(by.id, r.Seq, by.seq)
		return false
	}
	m := c.members[r.Tag]
	if r.ID != "" && known {
		enrolled = m == nil
		m = c.enrol(r, now)
	}
	if m == nil || !m.isNews(r) || !known && r.Seq != m.seq {
		return false
	}
	if r.Alarm {
		c.alarms.credit--
	}
	if r.Stored != m.stored || known && probe.sent > m.taken && r.Hold > time.Second {
		c.progress++
	}
	m.stored = r.Stored
	m.heard(r, c.sent, now)
	if !slices.Contains(c.watched, m) && !c.fixed && !now.Before(m.leftUntil) && (r.Alarm || len(c.watched) < maxWatched) {
		c.watch(m)
	}
	if known {
		m.measure(r, c.sample(m, r, probe, arrived), slices.Contains(c.watched, m), c.history.next, now)
	}
	c.setRate(now)
	return enrolled
}

// enrol lets a receiver that was started again take its own place.
func (c *Controller) enrol(r *feedback.Report, now time.Time) *member {
	m := c.members[r.Tag]
	if m == nil {
		var before uint64
		if old := c.byID[r.ID]; old != nil {
			c.noteTwin(r.ID, old.seq, r.Seq)
			c.replaced[old.tag] = replacement{r.ID, r.Seq}
			delete(c.replaced, old.before)
			before = old.tag
			delete(c.members, old.tag)
			c.unwatch(old)
		} else if len(c.members) >= maxMembers {
			return nil
		}
		m = newMember(r)
		c.members[r.Tag], c.byID[r.ID], m.before = m, m, before
	}
	c.confirm(r.Tag, now)
	return m
}

// replacement is the answer to the roll with which one receiver took another's place.
type replacement struct {
	id  string
	seq uint32
}

// noteTwin takes the probes that a receiver and its replacement have answered. One
// that was started again answers only later probes than it did before.
func (c *Controller) noteTwin(id string, earlier, later uint32) {
	if int32(later-earlier) <= 0 && c.cfg.OnTwin != nil {
		c.cfg.OnTwin(id)
	}
}

// watch gives m the place of the watched receiver that has most to spare.
func (c *Controller) watch(m *member) {
	if len(c.watched) == maxWatched {
		c.unwatch(slices.MaxFunc(c.watched, c.bySpare))
	}
	if m.begin(c.rate, c.loss.usual); c.sent == 0 {
		m.allowed = startRate
	}
	c.watched = append(c.watched, m)
}

func (c *Controller) unwatch(m *member) {
	c.watched = slices.DeleteFunc(c.watched, func(other *member) bool { return other == m })
}

// spare is about 1 for a receiver that limits the rate, and less for one that holds it up.
func (c *Controller) spare(m *member) float64 {
	return min(m.allowed/c.rate, 2*(1-float64(c.sent-m.taken)/hostWindow))
}

func (c *Controller) bySpare(a, b *member) int { return cmp.Compare(c.spare(a), c.spare(b)) }

func (c *Controller) setRate(now time.Time) {
	if c.fixed {
		return
	}
	rate := c.rate
	if c.limiter = nil; len(c.watched) > 0 {
		c.limiter = slices.MinFunc(c.watched, c.bySpare)
		rate = slices.MinFunc(c.watched, func(a, b *member) int { return cmp.Compare(a.allowed, b.allowed) }).allowed
	}
	// Those that are not watched need time to raise an alarm.
	if crowd := float64(len(c.members)) / maxWatched; crowd > 1 {
		doubling := min(0.04+0.015*math.Log2(crowd), 0.13)
		c.reach = min(max(c.reach, c.rate)*math.Exp2(min(now.Sub(c.ratedAt).Seconds()/doubling, 1)), 2*c.rate)
		if c.sent == 0 {
			c.reach = startRate
		}
		rate = min(rate, c.reach)
	}
	if len(c.watched) == 0 { // what held the rate down may be gone
		rate *= math.Exp2(min(now.Sub(c.ratedAt).Seconds(), 1))
	}
	if len(c.members) < c.cfg.Expect || len(c.watched) == 0 {
		rate = min(rate, BlindRate/8)
	}
	c.rate, c.ratedAt = min(max(rate, c.floor), c.roof), now
}

// tend runs before each probe.
func (c *Controller) tend(now time.Time) {
	for _, m := range slices.Clone(c.watched) {
		switch why := c.hopeless(m, now); {
		case why != "":
			m.leftUntil = now.Add(leftFor)
			if c.unwatch(m); c.cfg.OnLeft != nil {
				c.cfg.OnLeft(m.id, why)
			}
		case m.silent(len(c.members), now): // it has its place again with its next report
			if c.unwatch(m); !slices.Contains(c.quiet, m) {
				c.quiet = append(c.quiet, m)
			}
		case m.askedAt.IsZero():
			m.askedAt = now
		}
	}
	c.quiet = slices.DeleteFunc(c.quiet, func(m *member) bool {
		gone := !m.askedAt.IsZero() && now.Sub(m.askedAt) > goneAfter
		if gone && c.members[m.tag] == m && c.cfg.OnLeft != nil {
			c.cfg.OnLeft(m.id, "it has stopped giving feedback")
		}
		return gone || m.askedAt.IsZero()
	})
	c.setRate(now)
	c.loss.update(c.members, now)
	c.drainIfDue(now)
}

// Overflowing reports whether a watched receiver's socket buffer has overflowed of late.
func (c *Controller) Overflowing(now time.Time) bool {
	return slices.ContainsFunc(c.watched, func(m *member) bool { return now.Sub(m.overflowAt) < overflowMemory })
}

// Progress changes while any receiver works off a backlog or stores files.
func (c *Controller) Progress() uint64 { return c.progress }

// Enrolled returns the number of receivers that have answered the roll.
func (c *Controller) Enrolled() int { return len(c.members) }

// Loss returns the highest share of packets that a receiver loses whatever the
// rate, and how many lose about that much.
func (c *Controller) Loss() (share float64, receivers int) { return c.loss.usual, c.loss.lossy }

// Member tells what a receiver has lost since it answered the roll, and whether it limits the rate.
func (c *Controller) Member(id string) (loss float64, limits bool) {
	m := c.byID[id]
	if m == nil {
		return 0, false
	}
	return m.lifetimeLoss(), m == c.limiter && c.rate < c.roof && len(c.members) >= c.cfg.Expect
}
