package capture

import (
	"bytes"
	"slices"
	"time"

	"example.com/flutecast/internal/ippacket"
)

const (
	// maxPartial datagrams, of 64 KiB at most, may wait for fragments.
	maxPartial  = 256
	maxDatagram = 1<<16 - 1
	// fragmentLife is Linux's. It keeps a datagram from being completed by
	// another that has its ID.
	fragmentLife = 30 * time.Second
	fragmentUnit = 8
)

type partial struct {
	ippacket.DatagramID

	began  time.Time
	data   []byte
	have   []bool // for each unit of data
	units  int    // how many of them
	closed bool   // the last fragment has come, so len(data) is final
}

// A reassembler joins IP fragments in any order.
type reassembler struct {
	partials  []*partial // oldest first
	abandoned int64
}

// add returns the whole datagram once p completes it.
func (r *reassembler) add(p ippacket.Packet, now time.Time) []byte {
	for len(r.partials) > 0 && now.Sub(r.partials[0].began) > fragmentLife {
		r.abandon(0)
	}
	if p.Offset+len(p.Payload) > maxDatagram || (p.More && len(p.Payload)%fragmentUnit != 0) {
		r.abandoned++
		return nil
	}
	i := slices.IndexFunc(r.partials, func(d *partial) bool { return d.DatagramID == p.DatagramID })
	if i >= 0 && !r.partials[i].agrees(p) { // the ID is in use again
		r.abandon(i)
		i = -1
	}
	if i < 0 {
		if len(r.partials) == maxPartial {
			r.abandon(0)
		}
		i = len(r.partials)
		r.partials = append(r.partials, &partial{DatagramID: p.DatagramID, began: now})
	}
	d := r.partials[i]
	if d.insert(p); !d.closed || d.units < len(d.have) {
		return nil
	}
	r.partials = slices.Delete(r.partials, i, i+1)
	return d.data
}

func (r *reassembler) abandon(i int) {
	r.partials = slices.Delete(r.partials, i, i+1)
	r.abandoned++
}

func (r *reassembler) abandonAll() {
	r.abandoned += int64(len(r.partials))
	r.partials = nil
}

// agrees reports whether p fits the datagram's length, and matches its bytes
// where they overlap.
func (d *partial) agrees(p ippacket.Packet) bool {
	end := p.Offset + len(p.Payload)
	if (d.closed && end > len(d.data)) || (!p.More && end < len(d.data)) {
		return false
	}
	for at := p.Offset; at < min(end, len(d.data)); at += fragmentUnit {
		n := min(fragmentUnit, end-at)
		if d.have[at/fragmentUnit] && !bytes.Equal(d.data[at:at+n], p.Payload[at-p.Offset:][:n]) {
			return false
		}
	}
	return true
}

func (d *partial) insert(p ippacket.Packet) {
	end := p.Offset + len(p.Payload)
	units := (end + fragmentUnit - 1) / fragmentUnit
	if end > len(d.data) {
		d.data = append(d.data, make([]byte, end-len(d.data))...)
		d.have = append(d.have, make([]bool, units-len(d.have))...)
	}
	copy(d.data[p.Offset:], p.Payload)
	for i := p.Offset / fragmentUnit; i < units; i++ {
		if !d.have[i] {
			d.have[i] = true
			d.units++
		}
	}
	d.closed = d.closed || !p.More
}
