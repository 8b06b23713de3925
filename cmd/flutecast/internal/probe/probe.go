// Package probe finds the rate that receivers on a real network sustain.
//
// The sender multicasts numbered packets in steps of rising rate. After each
// step it repeats a tally of what it sent, and every receiver answers by unicast
// with what it got. Both sides then judge the step by the same rule.
package probe

import (
	"encoding/binary"
	"math"
	"time"
)

const magic = "FCprobe1"

// The kinds of packet.
const (
	kindData  = iota
	kindTally // ends a step; that of step 0 calls for receivers
	kindDone
)

// A header starts every packet from the sender.
type header struct {
	Magic      [len(magic)]byte
	Run        uint64
	Kind, Step uint8
	ReportPort uint16
	// In a tally:
	Rate     int64
	Packets  int64
	Duration time.Duration
}

const (
	// dataPrefix is the part of the header that matters in a data packet.
	dataPrefix = len(magic) + 8 + 2
	// packetSize is that of a FLUTE packet with the default symbol length.
	packetSize = 1424
	// maxReport is less than a packet, so that a forged tally amplifies nothing.
	maxReport = 512
)

func (h header) packet(size int) []byte {
	copy(h.Magic[:], magic)
	b := make([]byte, size)
	_, _ = binary.Encode(b, binary.BigEndian, h) // any MTU has room
	return b
}

func parseHeader(b []byte) (h header, ok bool) {
	if len(b) < maxReport || string(b[:len(magic)]) != magic {
		return h, false
	}
	h.Run, h.Kind, h.Step = binary.BigEndian.Uint64(b[len(magic):]), b[dataPrefix-2], b[dataPrefix-1]
	if h.Kind == kindData {
		return h, true
	}
	var full header
	_, err := binary.Decode(b, binary.BigEndian, &full)
	return full, err == nil && full.Packets >= 0 && full.Rate >= 0
}

// A report is a receiver's answer to a tally.
type report struct {
	Run      uint64        `json:"run"`
	Step     uint8         `json:"step"`
	Name     string        `json:"name"`
	Packets  int64         `json:"packets"`
	Drops    int64         `json:"drops"`
	Duration time.Duration `json:"duration"` // from the first packet until the last was dealt with
}

// A Step is what one receiver made of one rate.
type Step struct {
	Receiver    string  `json:"receiver"`
	Rate        int64   `json:"rate"`
	Sent        int64   `json:"sent"`
	Received    int64   `json:"received"`
	Loss        float64 `json:"loss"`
	KernelDrops int64   `json:"kernel_drops"`
	// Limit says why the rate was not sustained, and is empty if it was.
	Limit string `json:"limit,omitempty"`
}

// Advice is the flags to use for one receiver, or for all.
type Advice struct {
	Receiver   string  `json:"receiver,omitempty"`
	Rate       int64   `json:"rate"` // 0 if none was sustained
	ExpectLoss float64 `json:"expect_loss"`
	Limit      string  `json:"limit,omitempty"` // what stopped the next step
}

const (
	// lossRise is how much more than its usual loss a receiver may show.
	lossRise = 0.01
	maxLoss  = 0.5
	// A receiver that needs this much longer than the step lives off its buffers.
	lagShare = 0.1
	lagSlack = 30 * time.Millisecond
)

// A history is one receiver's steps so far. A link may lose packets at any rate,
// as radio does; it is overloaded once it loses clearly more than before.
type history struct {
	advice     Advice
	sent, lost int64 // over the steps sustained
}

func (h *history) going() bool { return h.advice.Limit == "" }

// judge takes the sender's tally of a step and the receiver's report, if any.
func (h *history) judge(tally header, r *report) Step {
	s := Step{Receiver: h.advice.Receiver, Rate: tally.Rate, Sent: tally.Packets, Loss: 1}
	if r != nil {
		s.Received, s.KernelDrops = min(max(r.Packets, 0), s.Sent), r.Drops
		s.Loss = float64(s.Sent-s.Received) / float64(max(s.Sent, 1))
	}
	lost := s.Sent - s.Received
	least, most := lossBounds(lost, s.Sent)
	_, usual := lossBounds(h.lost, h.sent)
	overloaded := s.Loss > maxLoss || least > usual+lossRise
	switch {
	case r == nil:
		s.Limit = "no report"
	case overloaded && s.KernelDrops > 0:
		s.Limit = "the receiver's socket buffer overflows"
	case overloaded:
		s.Limit = "the network drops packets"
	case r.Duration > tally.Duration+max(time.Duration(lagShare*float64(tally.Duration)), lagSlack):
		s.Limit = "the receiver or a queue on the way falls behind"
	}
	if !h.going() {
		return s
	}
	if h.advice.Limit = s.Limit; h.going() {
		h.sent, h.lost = h.sent+s.Sent, h.lost+lost
		h.advice.Rate, h.advice.ExpectLoss = s.Rate, math.Ceil(most*1000)/1000
	}
	return s
}

// lossBounds is the Wilson interval of three standard deviations.
func lossBounds(lost, sent int64) (least, most float64) {
	if sent == 0 {
		return 0, 1
	}
	const z = 3
	k, n := float64(lost), float64(sent)
	centre, half := (k+z*z/2.0)/(n+z*z), z/(n+z*z)*math.Sqrt(k*(n-k)/n+z*z/4.0)
	return centre - half, centre + half
}

// Overall returns the flags that suit every receiver that sustained some rate.
func Overall(each []Advice) (all Advice) {
	for _, a := range each {
		if a.Rate == 0 {
			continue
		}
		if all.Rate == 0 || a.Rate < all.Rate {
			all.Rate, all.Limit = a.Rate, a.Limit
		}
		all.ExpectLoss = max(all.ExpectLoss, a.ExpectLoss)
	}
	return all
}
