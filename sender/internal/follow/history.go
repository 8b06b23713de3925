package follow

import (
	"sort"
	"time"

	"example.com/flutecast/flute/feedback"
)

const (
	remembered = 4096                   // probes
	jitter     = 150 * time.Microsecond // of a round trip with no queue
)

// sending is the sender's state as a probe left.
type sending struct {
	at   time.Time
	sent int64
	rate float64
}

// history keeps the last probes, by number.
type history struct {
	ring [remembered]sending
	next uint32
}

func (h *history) add(s sending) (seq uint32) {
	h.ring[h.next%remembered] = s
	h.next++
	return h.next - 1
}

func (h *history) at(seq uint32) (sending, bool) {
	s := h.ring[seq%remembered]
	return s, h.next-1-seq < remembered && !s.at.IsZero()
}

// sentBy estimates what had been sent by a time after probe seq. latest is the state now.
func (h *history) sentBy(seq uint32, t time.Time, latest sending) float64 {
	later := int(h.next - 1 - seq)
	i := sort.Search(later, func(i int) bool { return h.ring[(seq+1+uint32(i))%remembered].at.After(t) })
	from, to := h.ring[(seq+uint32(i))%remembered], latest
	if i < later {
		to = h.ring[(seq+1+uint32(i))%remembered]
	}
	if !to.at.After(t) {
		return float64(to.sent)
	}
	return float64(from.sent) + float64(to.sent-from.sent)*t.Sub(from.at).Seconds()/to.at.Sub(from.at).Seconds()
}

// sample is what one report says of the path to its receiver.
type sample struct {
	sent     int64         // before the probe
	delay    time.Duration // that the probe spent in queues
	rivals   time.Duration // the delay at which we have our share beside other flows
	queued   float64       // our bytes behind it as it left them
	lag      time.Duration // from a change of rate to the news of its effect
	delivery float64       // the rate of arrival
	offered  float64       // the rate of sending, over the same time
	idle     bool          // the sender had less to send than it might
}

func (c *Controller) sample(m *member, r *feedback.Report, probe sending, arrived time.Time) sample {
	roundTrip := max(arrived.Sub(probe.at)-r.Hold, 0)
	m.roundTrip = roundTrip
	m.empty.add(roundTrip, probe.at, &c.drain, c.interval())
	least := m.empty.least()
	s := sample{sent: probe.sent, rivals: max(time.Duration((1+rivalry)*float64(m.empty.drained))-least, 0), delay: max(roundTrip-least-jitter, 0), lag: roundTrip + c.interval()}
	s.queued = c.history.sentBy(r.Seq, probe.at.Add(s.delay), sending{at: c.sentAt, sent: c.sent}) - float64(probe.sent)
	s.offered, s.idle = probe.rate, true
	if earlier, ok := c.history.at(r.Seq - 3); ok {
		s.offered = float64(probe.sent-earlier.sent) / max(probe.at.Sub(earlier.at), time.Microsecond).Seconds()
		s.idle = s.offered < 0.8*min(earlier.rate, probe.rate)
	}
	// No honest receiver gets much more than was sent.
	s.delivery = min(float64(r.Rate), 2*max(s.offered, probe.rate))
	return s
}
