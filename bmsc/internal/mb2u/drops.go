package mb2u

import (
	"sync/atomic"

	"example.com/flutecast/internal/status"
)

// A drop is a reason not to forward a packet.
type drop int

const (
	none drop = iota
	dropSource
	dropPacket
	dropDestination
	dropEarly
	dropRate
	dropLate
	dropNetwork
	drops
)

// reasons has each drop's name for the metrics, and its words for the log.
var reasons = [drops]struct{ name, words string }{
	dropSource:      {"source", "they come from an address that is not the peer's"},
	dropPacket:      {"packet", "they are not whole IP packets that the BM-SC can forward within its MTU"},
	dropDestination: {"destination", "their destination is not multicast, is link-local, or is a group of the BM-SC's own"},
	dropEarly:       {"early", "the bearer's start time has not come"},
	dropRate:        {"rate", "they exceed the bearer's maximum bit rate"},
	dropLate:        {"late", "the link or the machine had no room for them in time"},
	dropNetwork:     {"network", "they cannot be sent"},
}

type counters struct {
	packets, wireBytes atomic.Int64
	dropped            [drops]atomic.Int64
}

func (c *counters) read() status.BearerCounters {
	read := status.BearerCounters{Packets: c.packets.Load(), WireBytes: c.wireBytes.Load(), Dropped: map[string]int64{}}
	for d := none + 1; d < drops; d++ {
		read.Dropped[reasons[d].name] = c.dropped[d].Load()
	}
	return read
}
