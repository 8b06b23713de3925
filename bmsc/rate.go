package bmsc

import (
	"cmp"
	"math"

	"example.com/flutecast/bmsc/internal/link"
	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/xmb"
)

const (
	levelSACH    = 0
	levelDefault = 16 // after every ARP priority level

	// Small files need more overhead than a typical one, and may raise the wire
	// rate by up to this factor to keep the payload rate.
	peakFactor = 1.25
)

// load is the bytes of files, and what one round of them takes on the wire.
type load struct{ payload, wire int64 }

// symbolsOf returns how many symbols one round sends, and how many of them are source symbols.
func symbolsOf(p fec.Plan) (all, source int64) {
	partition := p.OTI.Partition()
	source = partition.Symbols()
	return (source + int64(partition.Blocks()*p.Repair)) * int64(max(p.Copies, 1)), source
}

func (w wire) loadOf(p fec.Plan) load {
	const payloadID = 4
	header := len((&flute.Packet{TSI: w.TSI, TOI: 1}).Append(nil)) + payloadID + mcast.Overhead(w.Group.Addr())
	symbols, _ := symbolsOf(p)
	return load{p.OTI.TransferLength, symbols * int64(p.OTI.SymbolLength+header)}
}

// wireRate returns the bits a second that carry this load's payload at so many kbit/s.
func (l load) wireRate(kbits float64) int64 {
	return int64(math.Ceil(kbits * 1000 * float64(l.wire) / float64(l.payload)))
}

// fast reports whether the session's rate may outrun the slower codes.
func (s *Server) fast(settings xmb.Session) bool {
	const threshold = 2e9
	exceeds := func(rate float64) bool { return rate == 0 || rate > threshold }
	return exceeds(float64(s.cfg.LinkRate)) && exceeds(cmp.Or(settings.MaxIngestBitrate*1000, float64(s.cfg.SessionRate)))
}

// class returns a session's claim on the link, with its peak rate as the limit.
func (s *Server) class(settings xmb.Session, typical load) link.Class {
	class := link.Class{Limit: s.cfg.SessionRate, Level: levelDefault, Capable: true, Vulnerable: true}
	if mc := settings.MC; mc != nil {
		class.Guaranteed, class.Level = int64(mc.GBR*1000), cmp.Or(mc.ARPPriority, 15)
		class.Capable = mc.PreemptionCapable == nil || *mc.PreemptionCapable
		class.Vulnerable = mc.PreemptionVulnerable == nil || *mc.PreemptionVulnerable
		if class.Limit > 0 {
			class.Limit = max(class.Limit, class.Guaranteed)
		}
	}
	if settings.MaxIngestBitrate > 0 {
		class.Limit = typical.wireRate(peakFactor * settings.MaxIngestBitrate)
	}
	return class
}

// currentClass derives the wire rate from max-ingest-bitrate, which counts payload
// alone, and from the overhead of the files that are to be sent.
func (n *session) currentClass() link.Class {
	class := n.delivery.class
	if kbits := n.record.Settings.MaxIngestBitrate; kbits > 0 {
		files := n.backlog
		if files.payload == 0 {
			files = n.delivery.loadOf(n.delivery.typical)
		}
		class.Limit = min(class.Limit, files.wireRate(kbits))
	}
	return class
}

// weigh counts a file in the backlog for as long as the sender has rounds of it to send.
func (n *session) weigh(f *file) {
	var now load
	if f.offered && !n.finished(f) {
		if f.load == (load{}) {
			plan, _ := n.server.plan(n.delivery.wire, f.Size) // the sender has just done the same
			f.load = n.delivery.loadOf(plan)
		}
		now = f.load
	}
	n.backlog.payload += now.payload - f.counted.payload
	n.backlog.wire += now.wire - f.counted.wire
	f.counted = now
	n.applyClass()
}

func (n *session) applyClass() {
	if n.channel != nil {
		n.channel.flow.Set(n.currentClass())
	}
}
