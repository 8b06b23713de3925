package feedback

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"
	"time"
)

// Report is a receiver's answer to a probe.
type Report struct {
	Run, Seq uint32        // the probe's
	Tag      uint64        // random; stands for the receiver during this run
	Hold     time.Duration // from the probe's arrival at the machine to this answer
	Rate     float32       // at which data arrived before it, in bytes a second on the wire

	// Expected and Lost count packets of data since the first probe, and wrap.
	Expected, Lost uint32

	// Stored changes while the receiver is getting files onto its disk.
	Stored uint8

	Alarm    bool // it was not asked for
	Overflow bool // the receiver's own socket has just dropped packets
	Stalled  bool // the receiver is alive, but has not got to any later probe

	// ID and Name are those of its reception reports. They are set until the
	// receiver is enrolled, and are cut to 255 bytes each.
	ID, Name string
}

const (
	reportMagic  = "FCr1"
	reportFields = 34
)

// Append appends the datagram. Whatever follows it, such as a MAC, is the caller's.
func (r *Report) Append(b []byte) []byte {
	be, hold := binary.BigEndian, uint32(min(max(r.Hold.Microseconds(), 0), math.MaxUint32))
	b = be.AppendUint64(append(b, reportMagic...), r.Tag)
	for _, n := range [...]uint32{r.Run, r.Seq, hold, math.Float32bits(r.Rate), r.Expected, r.Lost} {
		b = be.AppendUint32(b, n)
	}
	b = append(b, r.Stored, flag(r.Alarm, 1)|flag(r.Overflow, 2)|flag(r.Stalled, 4))
	for _, text := range [...]string{r.ID, r.Name} {
		text = text[:min(len(text), math.MaxUint8)]
		b = append(append(b, byte(len(text))), text...)
	}
	return b
}

var errReport = errors.New("feedback: not a well-formed report")

// Parse reads the start of a datagram into r, and returns its length.
func (r *Report) Parse(b []byte) (int, error) {
	fields, ok := bytes.CutPrefix(b, []byte(reportMagic))
	if !ok || len(fields) < reportFields {
		return 0, errReport
	}
	in := reader(fields)
	r.Tag, r.Run, r.Seq = in.uint(8), uint32(in.uint(4)), uint32(in.uint(4))
	r.Hold, r.Rate = time.Duration(in.uint(4))*time.Microsecond, in.float()
	r.Expected, r.Lost = uint32(in.uint(4)), uint32(in.uint(4))
	r.Stored = uint8(in.uint(1))
	flags := in.uint(1)
	r.Alarm, r.Overflow, r.Stalled = flags&1 != 0, flags&2 != 0, flags&4 != 0
	for _, text := range [...]*string{&r.ID, &r.Name} {
		if len(in) == 0 || len(in) <= int(in[0]) {
			return 0, errReport
		}
		end := 1 + int(in[0])
		*text, in = string(in[1:end]), in[end:]
	}
	return len(b) - len(in), nil
}
