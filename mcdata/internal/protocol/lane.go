package protocol

import "example.com/flutecast/mcdata/wire"

// SmallSize is the most bytes that count as small: setting a transfer up then
// takes about as long as the transfer itself.
const SmallSize = 256 << 10

// Lane sorts work wherever it has to wait for a turn. Each lane has turns of its
// own, so nothing waits behind what is less urgent, and nothing small behind
// what is large. The outbox stores these numbers.
type Lane int

// Lanes is how many there are.
const Lanes = Lane(2 * (wire.Emergency + 1))

// LaneOf returns the lane for moving size bytes.
func LaneOf(u wire.Urgency, size int64) Lane {
	if size <= SmallSize {
		return Lane(2*u + 1)
	}
	return Lane(2 * u)
}

// Urgency returns the rank of the lane's work.
func (l Lane) Urgency() wire.Urgency { return wire.Urgency(l / 2) }

// Turns is how many of the lane's transfers run at once. For urgent ones it is
// only a guard against running out of descriptors.
func (l Lane) Turns() int {
	if l.Urgency() > wire.Normal {
		return 128
	}
	return 4
}

// Size returns the bytes of a request's file, or 0.
func Size(r *wire.Request) int64 {
	if r.Content == nil {
		return 0
	}
	return r.Content.Size
}
