package feedback

import (
	"math"
	"math/rand/v2"
	"slices"
	"time"
)

const (
	// The rate of arrival is taken over at least so many probes and so much time.
	rateProbes = 3
	rateSpan   = 6 * time.Millisecond
	// The least one-way delay is that of two spans, so that the clocks' drift cannot add up.
	delaySpan = 5 * time.Second

	leastAlarmDelay = 2 * time.Millisecond // less may be jitter
	alarmBacklog    = 4 << 20              // bytes that wait on this machine
	alarmLosses     = 24                   // packets more than the sender knows of
	alarmStep       = 15 * time.Millisecond
	alarmCrowd      = 8 // about so many raise an alarm before the sender can answer it
	largeCrowd      = 256
	alarmRest       = 50 * time.Millisecond

	// The wait for the probe that confirms an answer to the roll grows between these.
	firstRest, longestRest = 60 * time.Millisecond, 5 * time.Second
	// firstCall caps a newcomer's chance, so that a crowd that starts together does not answer together.
	firstCall = 1.0 / 256
)

// Meter is one receiver's side of one run of a sender.
type Meter struct {
	id, name string
	tag      uint64
	rng      *rand.Rand

	packets uint32
	bytes   int64

	marks            []mark // of the last probes, oldest first
	firstSent, first uint32 // packets that the sender had sent, and we had, at the first probe
	report           Report // about the last probe
	members          uint32
	watched          bool

	enrolled bool
	call     float32
	calledAt time.Time
	rest     time.Duration

	least      [2]time.Duration // one-way delay, plus the clocks' offset
	leastSince time.Time
	excess     float64 // lost packets
	troubledAt time.Time
	rank       float64 // among those in trouble, who raise their alarms in that order
	restUntil  time.Time
}

type mark struct {
	arrived time.Time
	bytes   int64
}

// NewMeter returns a meter for a receiver with that ID and name.
func NewMeter(id, name string, rng *rand.Rand) *Meter {
	return &Meter{id: id, name: name, tag: rng.Uint64(), rng: rng, call: firstCall}
}

// Count notes a datagram from the sender that is not a probe, by its size on the wire.
func (m *Meter) Count(wireBytes int) {
	m.packets++
	m.bytes += int64(wireBytes)
}

// Probe takes a probe that reached this machine at arrived, after all that was
// counted so far, and returns the answer if one is due.
func (m *Meter) Probe(p *Probe, arrived, now time.Time) (answer Report, due bool) {
	if len(m.marks) == 0 {
		m.firstSent, m.first, m.leastSince = p.Packets, m.packets, arrived
		m.least = [2]time.Duration{math.MaxInt64, math.MaxInt64}
	} else if int32(p.Seq-m.report.Seq) <= 0 {
		return Report{}, false
	}
	before, expected := m.report, p.Packets-m.firstSent
	m.report = Report{
		Run: p.Run, Seq: p.Seq, Tag: m.tag, Hold: now.Sub(arrived), Rate: m.rate(arrived),
		Expected: expected, Lost: expected - (m.packets - m.first),
	}
	m.members, m.watched = p.Members, slices.Contains(p.Watched, m.tag)
	m.enrolled = m.enrolled || m.watched || slices.Contains(p.Enrolled, m.tag)
	delay := m.queueing(p, arrived)
	m.excess += float64(int32(m.report.Lost-before.Lost)) - float64(expected-before.Expected)*(1.5*float64(p.Loss)+0.01)
	m.excess = min(max(m.excess, 0), 2*alarmLosses)
	switch answer = m.report; {
	case !m.enrolled:
		answer.ID, answer.Name = m.id, m.name
		return answer, m.answersRoll(p, now, delay)
	case m.watched:
		m.troubledAt = time.Time{}
		return answer, true
	}
	answer.Alarm = m.alarms(p, now, delay)
	return answer, answer.Alarm || m.rng.Float32() < p.Sample
}

func (m *Meter) rate(arrived time.Time) float32 {
	m.marks = append(m.marks, mark{arrived, m.bytes})
	for len(m.marks) > rateProbes+1 && (arrived.Sub(m.marks[1].arrived) >= rateSpan || len(m.marks) > 64) {
		m.marks = slices.Delete(m.marks, 0, 1)
	}
	if span := arrived.Sub(m.marks[0].arrived); span > 0 {
		return float32(float64(m.bytes-m.marks[0].bytes) / span.Seconds())
	}
	return 0
}

// queueing returns by how much this probe took longer than the quickest of late.
func (m *Meter) queueing(p *Probe, arrived time.Time) time.Duration {
	if arrived.Sub(m.leastSince) > delaySpan {
		m.least, m.leastSince = [2]time.Duration{math.MaxInt64, m.least[0]}, arrived
	}
	delay := time.Duration(arrived.UnixNano()) - p.Time
	m.least[0] = min(m.least[0], delay)
	return delay - min(m.least[0], m.least[1])
}

func (m *Meter) answersRoll(p *Probe, now time.Time, delay time.Duration) bool {
	chance := min(p.Call, m.call)
	if m.call = min(4*m.call, 1); now.Sub(m.calledAt) < m.rest+delay || m.rng.Float32() >= chance {
		return false
	}
	m.calledAt, m.rest = now, min(max(m.rest*3/2, firstRest), longestRest)
	return true
}

// alarms waits a random number of steps, as in RFC 4654 section 4.5. Where a whole
// crowd is in trouble, the first few alarms have the sender call off the rest.
func (m *Meter) alarms(p *Probe, now time.Time, delay time.Duration) bool {
	waiting := func(d time.Duration) float64 { return d.Seconds() * float64(p.Rate) }
	queued := delay > leastAlarmDelay && waiting(delay) > float64(p.Queue) || delay > alarmStep && m.report.Rate < p.Rate*3/4
	troubled := queued || waiting(m.report.Hold) > alarmBacklog || m.excess > alarmLosses
	if !troubled || !p.Alarms || now.Before(m.restUntil) {
		m.troubledAt = time.Time{}
		return false
	}
	if m.troubledAt.IsZero() {
		m.troubledAt, m.rank = now, m.rng.Float64()*float64(p.Members)
	}
	var wait time.Duration
	for rank := m.rank; rank > alarmCrowd; rank /= alarmCrowd {
		// The word to stop comes through the same queue. Only a large crowd must wait for it.
		if wait += alarmStep; rank > largeCrowd {
			wait += delay
		}
	}
	if now.Sub(m.troubledAt) < wait {
		return false
	}
	m.troubledAt, m.restUntil, m.excess = time.Time{}, now.Add(alarmRest), 0
	return true
}

// StallInterval is how often to call [Meter.Stalled].
const StallInterval = 50 * time.Millisecond

// Stalled is for a receiver that has had datagrams waiting, and has not got to a
// probe for a StallInterval. It returns the report that says so, if one is due.
// It may run beside Count.
func (m *Meter) Stalled(now time.Time) (report Report, due bool) {
	if !m.enrolled || !m.watched && m.rng.Float64()*float64(m.members) > alarmCrowd {
		return Report{}, false
	}
	report = m.report
	report.Hold, report.Stalled, report.Alarm = now.Sub(m.marks[len(m.marks)-1].arrived), true, !m.watched
	return report, true
}
