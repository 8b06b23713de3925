package flute

import (
	"encoding/binary"
	"iter"
	"slices"
	"time"
)

const (
	holdBytes  = 16 << 20
	holdQueues = 4096
	holdTime   = 10 * time.Minute
	holdChunk  = 256 << 10
)

// holdBuffer keeps datagrams that came before their FDT. When it is full, the
// object that was first heard goes.
type holdBuffer struct {
	queues []*heldQueue
	index  map[heldKey]*heldQueue
	bytes  int
}

type heldKey struct {
	session *Session
	id      toi
}

type heldQueue struct {
	heldKey
	chunks  [][]byte // datagrams, each after its length
	bytes   int
	packets uint64
	lastAt  time.Time
}

// add keeps a datagram, and returns how many it dropped to do so.
func (h *holdBuffer) add(s *Session, id toi, datagram []byte, now time.Time) (dropped uint64) {
	key, size := heldKey{s, id}, 4+len(datagram)
	q := h.index[key]
	for h.bytes+size > holdBytes || q == nil && len(h.queues) >= holdQueues {
		i := slices.IndexFunc(h.queues, func(other *heldQueue) bool { return other != q })
		if i < 0 {
			return dropped + 1
		}
		dropped += h.queues[i].packets
		h.remove(i)
	}
	if q == nil {
		if h.index == nil {
			h.index = map[heldKey]*heldQueue{}
		}
		q = &heldQueue{heldKey: key}
		h.index[key], h.queues = q, append(h.queues, q)
	}
	n := len(q.chunks)
	if n == 0 || cap(q.chunks[n-1])-len(q.chunks[n-1]) < size {
		room := max(size, min(q.bytes, holdChunk))
		q.chunks = append(q.chunks, make([]byte, 0, room))
		q.bytes, h.bytes, n = q.bytes+room, h.bytes+room, n+1
	}
	q.chunks[n-1] = append(binary.BigEndian.AppendUint32(q.chunks[n-1], uint32(len(datagram))), datagram...)
	q.packets++
	q.lastAt = now
	return dropped
}

func (h *holdBuffer) remove(i int) {
	q := h.queues[i]
	h.bytes -= q.bytes
	delete(h.index, q.heldKey)
	h.queues = slices.Delete(h.queues, i, i+1)
}

// take removes an object's datagrams, and yields them in their order.
func (h *holdBuffer) take(s *Session, id toi) iter.Seq[[]byte] {
	q := h.index[heldKey{s, id}]
	if q != nil {
		h.remove(slices.Index(h.queues, q))
	}
	return q.all
}

func (h *holdBuffer) hasFTI(s *Session, id toi) bool {
	for datagram := range h.index[heldKey{s, id}].all {
		var p Packet
		if p.Parse(datagram) == nil && len(p.FTI) > 0 {
			return true
		}
	}
	return false
}

func (q *heldQueue) all(yield func([]byte) bool) {
	if q == nil {
		return
	}
	for _, chunk := range q.chunks {
		for len(chunk) > 0 {
			end := 4 + binary.BigEndian.Uint32(chunk)
			if !yield(chunk[4:end]) {
				return
			}
			chunk = chunk[end:]
		}
	}
}

// discard drops the queues that match, and returns how many datagrams they had.
func (h *holdBuffer) discard(match func(*heldQueue) bool) (dropped uint64) {
	for i := len(h.queues) - 1; i >= 0; i-- {
		if match(h.queues[i]) {
			dropped += h.queues[i].packets
			h.remove(i)
		}
	}
	return dropped
}
