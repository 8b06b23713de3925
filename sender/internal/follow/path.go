package follow

import (
	"math"
	"time"
)

// The rate for one receiver is its rate of arrival, plus what brings our bytes in
// the network's queue to a target within a few round trips.
const (
	mostTarget  = 192 << 10 // under half of a small switch's port buffer
	leastTarget = 4 << 10
	calmTarget  = 24 << 10
	// A link is shared by the bytes in its queue. So for each second that other
	// flows keep it busy, we may add this many of our own.
	rivalry = 0.8
	// Seconds at the rate of arrival. The target is at least the first, so that jitter does not
	// empty the queue, and even beyond mostTarget the second. It is at most the third.
	smoothQueue, shortestQueue, longestQueue = 0.0014, 0.0007, 0.25
	leastSettling                            = 8 * time.Millisecond

	// Loss beyond the usual lowers the target, which then grows back.
	tolerableLoss = 0.004
	lossesToReact = 10
	targetCut     = 0.6
	// Beside a flow that fills the buffer some loss never ends, so only heavy loss cuts below a floor.
	heavyLoss, heavyLosses = 0.035, 150
	lightFloor             = 0.85
	regrowth               = 700 * time.Millisecond // to double

	// Loss also starts a spell at a lower rate. What is lost even then is not our doing.
	spellRate    = 0.8
	spellPackets = 256
	longestSpell = 250 * time.Millisecond

	// A small socket buffer overflows whenever its reader waits for a processor. That
	// harms nobody else, so it is borne up to a share, and then puts a ceiling on the rate.
	tolerableOverflow = 0.035
	overflowMemory    = 2 * time.Second
	overflowCredit    = 3000 // packets
	overflowCut       = 0.85
	overflowProbes    = 8 // between cuts: one stall shows in several reports
)

// path is the control of the rate for one receiver.
type path struct {
	allowed   float64
	share     float64 // of the full target
	random    float64 // share of packets lost at any rate
	updatedAt time.Time

	excess  float64 // lost packets beyond the usual
	heavy   float64 // and beyond heavyLoss
	recent  ratio   // of loss, outside spells
	inSpell ratio   // of loss, over the last few spells
	spell   *spell
	lastSeq uint32

	ceiling    float64
	credit     float64 // packets that the socket may yet drop
	overflowAt time.Time
	cutUntil   uint32 // the first probe that shows the last cut of the ceiling
}

type spell struct {
	from    uint32 // the first probe that shows its effect
	began   time.Time
	resume  float64 // the rate of arrival before it
	packets float64
	lost    float64
}

// losses is the packets between two reports.
type losses struct {
	packets, lost float64
	overflow      bool // the receiver's socket dropped some
	seq           uint32
}

// ratio forgets as it goes.
type ratio struct{ lost, packets float64 }

func (r *ratio) add(lost, packets, memory float64) {
	keep := math.Exp(-packets / memory)
	r.lost, r.packets = r.lost*keep+lost, r.packets*keep+packets
}

func (r ratio) value() float64 { return min(max(r.lost/max(r.packets, 1), 0), 0.95) }

func newPath(rate, random float64) path {
	return path{allowed: rate, share: 1, random: random, ceiling: mostRate}
}

// usualLoss is the better measure of random loss, where spells have shown that there is any.
func (p *path) usualLoss() float64 { return min(p.recent.value(), 1.5*p.random) }

func (p *path) update(s sample, l losses, nextProbe uint32, now time.Time) {
	first := p.updatedAt.IsZero() // its counts reach back to before it was watched
	if !first {
		p.share = min(p.share*math.Exp2(now.Sub(p.updatedAt).Seconds()/regrowth.Seconds()), 1)
		if p.weighOverflow(s, l, nextProbe, now.Sub(p.updatedAt)); l.overflow {
			s.delivery, l.lost = s.offered*(1-p.random), l.packets*p.random
		}
		p.weighLoss(s, l, nextProbe, now)
	}
	p.updatedAt, p.lastSeq = now, l.seq

	rate := p.correct(s.delivery/(1-p.random), s)
	switch {
	case s.idle: // little arrived because little was sent, so only the queue can lower the rate
		rate = max(rate, min(p.correct(p.allowed, s), p.allowed))
	case s.queued < p.target(p.allowed, s.rivals)/4 && l.lost <= 0 && p.excess == 0: // nothing says that it was too high
		rate = max(rate, p.allowed)
	}
	if p.spell != nil {
		rate = min(rate, spellRate*p.spell.resume/(1-p.random))
	}
	if p.allowed = min(rate, p.ceiling); p.spell != nil && (p.spell.packets >= spellPackets || now.Sub(p.spell.began) > longestSpell+2*s.lag) {
		p.endSpell(s.queued < p.target(p.allowed, s.rivals))
	}
}

// correct returns the rate that brings the queue to its target.
func (p *path) correct(arrival float64, s sample) float64 {
	target, settling := p.target(arrival, s.rivals), max(2*s.lag, leastSettling).Seconds()
	correction := (target - s.queued) / settling
	if s.queued < target/4 { // far from any limit that we know of
		correction = max(p.share*mostTarget/settling, arrival/4*p.share*p.share)
	}
	return arrival + min(max(correction, -arrival*0.6), max(arrival, leastRate))
}

func (p *path) target(arrival float64, rivals time.Duration) float64 {
	own := p.share * max(calmTarget, min(arrival*smoothQueue, mostTarget), arrival*shortestQueue)
	contested := min(own+arrival*rivals.Seconds(), max(p.share, lightFloor)*mostTarget)
	return max(min(max(own, contested), max(arrival*longestQueue, 4*leastTarget)), leastTarget)
}

func (p *path) weighOverflow(s sample, l losses, nextProbe uint32, elapsed time.Duration) {
	p.ceiling = min(p.ceiling*math.Exp2(2*elapsed.Seconds()/regrowth.Seconds()), mostRate)
	if p.credit = min(p.credit+l.packets*tolerableOverflow, overflowCredit); !l.overflow {
		return
	}
	p.overflowAt = p.updatedAt
	if p.credit = max(p.credit-l.lost, -overflowCredit/4); p.credit < 0 && l.lost > 0 && int32(l.seq-p.cutUntil) >= 0 {
		p.ceiling, p.cutUntil = overflowCut*min(p.allowed, max(s.offered, p.allowed*3/4)), nextProbe+overflowProbes
	}
}

func (p *path) weighLoss(s sample, l losses, nextProbe uint32, now time.Time) {
	p.heavy = min(max(p.heavy+l.lost-l.packets*(1.5*p.random+heavyLoss), 0), 1.2*heavyLosses)
	if sp := p.spell; sp != nil {
		if int32(p.lastSeq-sp.from) >= 0 {
			sp.packets, sp.lost = sp.packets+l.packets, sp.lost+l.lost
		}
		return
	}
	if p.excess = max(p.excess+l.lost-l.packets*(1.5*p.random+tolerableLoss), 0); p.excess > lossesToReact {
		floor := min(p.share, lightFloor)
		if p.heavy > heavyLosses {
			floor = float64(leastTarget) / mostTarget
		}
		p.excess, p.share = 0, max(p.share*targetCut, floor)
		p.spell = &spell{from: nextProbe + 1, began: now, resume: s.delivery}
		if s.idle {
			p.spell.resume = max(s.delivery, p.allowed*(1-l.lost/max(l.packets, 1)))
		}
		return
	}
	if p.recent.add(l.lost, l.packets, 16*spellPackets); p.recent.packets > 4*spellPackets {
		p.random = min(p.random, p.recent.value())
	}
}

func (p *path) endSpell(resume bool) {
	p.inSpell.add(p.spell.lost, p.spell.packets, 2*spellPackets)
	if p.random = p.inSpell.value(); p.random > p.recent.value() {
		p.recent = p.inSpell
	}
	if resume {
		p.allowed = max(p.allowed, min(0.95*p.spell.resume/(1-p.random), p.ceiling))
	}
	p.spell = nil
}
