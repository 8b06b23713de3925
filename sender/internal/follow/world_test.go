package follow

import (
	"container/heap"
	"fmt"
	"math/rand/v2"
	"time"

	"example.com/flutecast/flute/feedback"
)

const (
	packetBytes = 1466
	wireDelay   = 100 * time.Microsecond
	hostQueue   = 32 << 20
)

var epoch = time.Unix(1_800_000_000, 0)

// link is a switch port with a drop-tail queue. Its listeners are all behind it.
type link struct {
	rate, buffer float64 // bytes a second, and bytes
	freeAt       time.Duration
	listeners    []*listener
	carried      float64 // bytes of our data
}

func (w *world) scale(l *link, factor float64) {
	l.rate, l.freeAt = l.rate*factor, w.now+time.Duration(float64(max(l.freeAt-w.now, 0))/factor)
}

// enqueue returns when the bytes have left the port.
func (l *link) enqueue(now time.Duration, bytes float64) (time.Duration, bool) {
	if max(l.freeAt-now, 0).Seconds()*l.rate+bytes > l.buffer {
		return 0, false
	}
	l.freeAt = max(l.freeAt, now) + seconds(bytes/l.rate)
	return l.freeAt, true
}

type listener struct {
	*feedback.Meter
	loss             float64
	disk             float64 // bytes a second; 0 is no limit
	dead             bool
	pending          int // packets that have come since the last probe
	freeAt           time.Duration
	backlog, overrun int // packets
	probedAt         time.Duration
}

type event struct {
	at    time.Duration
	order int
	do    func()
}

type events []event

func (e events) Len() int { return len(e) }
func (e events) Less(i, j int) bool {
	return e[i].at < e[j].at || e[i].at == e[j].at && e[i].order < e[j].order
}
func (e events) Swap(i, j int) { e[i], e[j] = e[j], e[i] }
func (e *events) Push(x any)   { *e = append(*e, x.(event)) }
func (e *events) Pop() any {
	last := (*e)[len(*e)-1]
	*e = (*e)[:len(*e)-1]
	return last
}

// world is a sender that always has data, and its links, in virtual time.
type world struct {
	*Controller
	rng    *rand.Rand
	now    time.Duration
	events events
	order  int
	links  []*link
	count  int // listeners
	left   map[string]string

	reports   map[int]int // by second
	feedback  float64     // bytes on the wire
	tamper    func(*feedback.Report)
	low, high int64 // rates
}

func seconds(s float64) time.Duration { return time.Duration(s * float64(time.Second)) }

func newWorld(seed uint64, cfg Config) *world {
	w := &world{rng: rand.New(rand.NewPCG(seed, 1)), reports: map[int]int{}, left: map[string]string{}, low: 1 << 62}
	cfg.OnLeft = func(id, why string) { w.left[id] = why }
	w.Controller = New(cfg, epoch)
	return w
}

// add connects n listeners through one link of so many Mbit/s, with a port buffer of 512 KiB.
func (w *world) add(mbits float64, n int, loss float64) *link {
	l := &link{rate: mbits * 1e6 / 8, buffer: 512 << 10}
	for range n {
		l.listeners = append(l.listeners, &listener{Meter: feedback.NewMeter(fmt.Sprint(w.count), "", w.rng), loss: loss})
		w.count++
	}
	w.links = append(w.links, l)
	return l
}

func (w *world) at(t time.Duration, do func()) {
	w.order++
	heap.Push(&w.events, event{t, w.order, do})
}

func (w *world) time() time.Time { return epoch.Add(w.now) }

func (w *world) runFor(d time.Duration) {
	end := w.now + d
	for len(w.events) > 0 && w.events[0].at <= end {
		e := heap.Pop(&w.events).(event)
		w.now = e.at
		e.do()
	}
	w.now = end
}

// start calls the roll until all have answered, and then begins to send.
func (w *world) start() *world {
	var probing func()
	probing = func() { w.probeIfDue(); w.at(w.now+time.Millisecond, probing) }
	for probing(); w.Enrolled() < w.count && w.now < time.Minute; {
		w.runFor(time.Millisecond)
	}
	w.send()
	return w
}

func (w *world) send() {
	rate := w.Rate()
	w.low, w.high = min(w.low, rate), max(w.high, rate)
	packets := int(min(max(rate/8000, packetBytes), 64<<10) / packetBytes)
	if !w.Admits(packets*packetBytes, w.time()) {
		w.at(w.now+200*time.Microsecond, w.send)
		return
	}
	w.probeIfDue()
	w.Sent(packets, packets*packetBytes, w.time())
	for _, l := range w.links {
		passed := 0
		for range packets {
			if _, ok := l.enqueue(w.now, packetBytes); ok {
				passed++
			}
		}
		l.carried += float64(passed * packetBytes)
		l.listeners[0].pending += passed
	}
	jitter := 0.9 + 0.2*w.rng.Float64()
	w.at(w.now+seconds(jitter*float64(packets*packetBytes*8)/float64(rate)), w.send)
}

func (w *world) probeIfDue() {
	if w.time().Before(w.Due()) {
		return
	}
	var sent, p feedback.Probe
	w.Probe(&sent, w.time())
	wire := sent.Append(nil)
	if err := p.Parse(wire); err != nil {
		panic(err)
	}
	for _, l := range w.links {
		if left, ok := l.enqueue(w.now, float64(len(wire)+42)); ok {
			packets := l.listeners[0].pending
			l.listeners[0].pending = 0
			w.at(left+wireDelay, func() {
				for _, r := range l.listeners {
					w.deliver(r, packets, &p)
				}
			})
		}
	}
}

// deliver gives a listener the packets since the last probe, and then the probe.
func (w *world) deliver(r *listener, packets int, p *feedback.Probe) {
	if r.dead {
		return
	}
	if r.loss > 0 {
		for range packets {
			if w.rng.Float64() < r.loss {
				packets--
			}
		}
	}
	arrived, lost := w.time(), r.loss > 0 && w.rng.Float64() < r.loss
	take := func() {
		for range packets {
			r.Count(packetBytes)
		}
		if r.probedAt = w.now; !lost {
			w.answer(r.Probe(p, arrived, w.time()))
		}
	}
	switch {
	case r.disk == 0:
		take()
	case r.backlog*packetBytes > hostQueue:
		r.overrun += packets
	default:
		r.freeAt = max(r.freeAt, w.now) + seconds(float64(packets*packetBytes)/r.disk)
		r.backlog += packets
		w.at(r.freeAt, func() { r.backlog -= packets; take() })
	}
}

// watchForStalls is the timer of a receiver whose disk may be slow.
func (w *world) watchForStalls(r *listener) {
	if r.freeAt > w.now && w.now-r.probedAt > feedback.StallInterval {
		w.answer(r.Stalled(w.time()))
	}
	w.at(w.now+feedback.StallInterval, func() { w.watchForStalls(r) })
}

func (w *world) answer(sent feedback.Report, due bool) {
	if !due {
		return
	}
	if w.tamper != nil {
		w.tamper(&sent)
	}
	wire := sent.Append(nil)
	w.reports[int(w.now/time.Second)]++
	w.feedback += float64(len(wire) + 42 + 16) // with a MAC
	w.at(w.now+wireDelay+time.Duration(w.rng.Int64N(int64(wireDelay))), func() {
		var r feedback.Report
		if _, err := r.Parse(wire); err != nil {
			panic(err)
		}
		w.Report(&r, w.time(), w.time())
	})
}

// measure runs on, and returns the share of a link that our data used, and the bytes sent for each that passed.
func (w *world) measure(l *link, d time.Duration) (used, cost float64) {
	carried, sent := l.carried, w.sent
	w.runFor(d)
	carried = l.carried - carried
	return carried / (l.rate * d.Seconds()), float64(w.sent-sent) / carried
}

// reno is a TCP flow through a link. It returns the count of its bytes.
func (w *world) reno(l *link) *float64 {
	var carried, inFlight float64
	var recoveredAt time.Duration
	window := 10.0
	var fill func()
	fill = func() {
		for ; inFlight < window; inFlight++ {
			left, ok := l.enqueue(w.now, packetBytes)
			if !ok {
				left = l.freeAt
			}
			sentAt := w.now
			w.at(left+2*wireDelay, func() {
				switch inFlight--; {
				case ok && recoveredAt == 0:
					window++
				case ok:
					window += 1 / window
				case sentAt >= recoveredAt:
					window, recoveredAt = max(window*0.7, 2), w.now
				}
				if ok {
					carried += packetBytes
				}
				fill()
			})
		}
	}
	fill()
	return &carried
}
