// Package feedback is Flutecast's extension by which a sender learns who is
// listening and what they can take. docs/rate.md describes it.
//
// The sender multicasts a [Probe] now and then, in the stream of its data. A
// receiver's [Meter] counts what came between probes, and says when to answer
// one with a [Report], by unicast. The package opens no socket and reads no clock.
package feedback

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"
	"time"
)

// MaxTags is the most receivers that one probe can name, in both its lists together.
const MaxTags = 100

// Probe is a sender's question to its receivers.
type Probe struct {
	TSI     uint64 // of the session that it is about
	Run     uint32 // random; tells this run of the sender from others
	Seq     uint32
	Time    time.Duration // since the run began
	Packets uint32        // of data that were sent before it; it wraps
	Port    uint16        // for reports, at the address that the probe came from
	Survey  bool          // the sender asks what receivers lack, by HTTP at that port

	Rate    float32 // at which data is sent, in bytes a second on the wire
	Members uint32  // receivers that have answered the roll
	Call    float32 // the chance with which the others should answer it now
	Sample  float32 // the chance with which a member should report now

	// While Alarms is set, a receiver may report unasked that more than Queue bytes
	// wait for it in the network, or that it loses clearly more than Loss.
	Alarms      bool
	Queue, Loss float32

	Watched  []uint64 // tags of those that should answer every probe
	Enrolled []uint64 // tags of those whose answer to the roll has just come
}

// A probe is an ALC packet without symbols, on a TSI that is not the session's, so
// that other receivers pass it over. Its fields lie in an EXT_NOP, which they must
// ignore (RFC 5651 section 5.2.1). It ends in a FEC payload ID, which some read unasked.
const (
	probeMagic  = "FCp1"
	probeTSI    = 0xFFFF
	probeTOI    = 0xFFFF
	lctBytes    = 12
	magicAt     = lctBytes + 2 // after HET and HEL
	probeFields = 54
	idBytes     = 4
	tagsAt      = magicAt + len(probeMagic) + probeFields
)

// IsProbe tells a probe from other datagrams, cheaply enough to ask of each.
func IsProbe(b []byte) bool {
	return len(b) >= tagsAt+idBytes && len(b) == 4*int(b[2])+idBytes && b[lctBytes] == 0 && bytes.HasPrefix(b[magicAt:], []byte(probeMagic))
}

// Append appends the datagram. Tags beyond MaxTags are left out.
func (p *Probe) Append(b []byte) []byte {
	watched := p.Watched[:min(len(p.Watched), MaxTags)]
	enrolled := p.Enrolled[:min(len(p.Enrolled), MaxTags-len(watched))]
	be, words, tsi := binary.BigEndian, byte(tagsAt/4+2*(len(watched)+len(enrolled))), uint16(probeTSI)
	if p.TSI == probeTSI {
		tsi--
	}
	b = be.AppendUint16(be.AppendUint16(append(b, 0x10, 0x10, words, 0, 0, 0, 0, 0), tsi), probeTOI)
	b = append(append(b, 0, words-lctBytes/4), probeMagic...)
	b = be.AppendUint64(be.AppendUint64(be.AppendUint16(b, p.Port), p.TSI), uint64(p.Time))
	for _, n := range [...]uint32{p.Run, p.Seq, p.Packets} {
		b = be.AppendUint32(b, n)
	}
	for _, f := range [...]float32{p.Rate, p.Call, p.Sample, p.Queue, p.Loss} {
		b = be.AppendUint32(b, math.Float32bits(f))
	}
	b = append(be.AppendUint16(b, uint16(min(p.Members, math.MaxUint16))), flag(p.Alarms, 1)|flag(p.Survey, 2), byte(len(watched)))
	for _, tags := range [...][]uint64{watched, enrolled} {
		for _, tag := range tags {
			b = be.AppendUint64(b, tag)
		}
	}
	return be.AppendUint32(b, 0)
}

var errProbe = errors.New("feedback: not a well-formed probe")

// Parse reads a datagram into p, and reuses the memory of its lists.
func (p *Probe) Parse(b []byte) error {
	if !IsProbe(b) {
		return errProbe
	}
	r := reader(b[magicAt+len(probeMagic) : len(b)-idBytes])
	p.Port, p.TSI, p.Time = uint16(r.uint(2)), r.uint(8), time.Duration(r.uint(8))
	p.Run, p.Seq, p.Packets = uint32(r.uint(4)), uint32(r.uint(4)), uint32(r.uint(4))
	p.Rate, p.Call, p.Sample, p.Queue, p.Loss = r.float(), r.float(), r.float(), r.float(), r.float()
	members, flags := r.uint(2), r.uint(1)
	p.Members, p.Alarms, p.Survey = uint32(members), flags&1 != 0, flags&2 != 0
	watched := int(r.uint(1))
	if p.Watched, p.Enrolled = p.Watched[:0], p.Enrolled[:0]; len(r)%8 != 0 || len(r)/8 < watched || len(r)/8 > MaxTags {
		return errProbe
	}
	for range watched {
		p.Watched = append(p.Watched, r.uint(8))
	}
	for len(r) > 0 {
		p.Enrolled = append(p.Enrolled, r.uint(8))
	}
	return nil
}

func flag(set bool, bit byte) byte {
	if set {
		return bit
	}
	return 0
}

// reader takes fields from bytes whose length has been checked.
type reader []byte

func (r *reader) uint(size int) (n uint64) {
	for _, c := range (*r)[:size] {
		n = n<<8 | uint64(c)
	}
	*r = (*r)[size:]
	return n
}

// float reads what is negative, endless or not a number as 0.
func (r *reader) float() float32 {
	if f := math.Float32frombits(uint32(r.uint(4))); f > 0 && f <= math.MaxFloat32 {
		return f
	}
	return 0
}
