package mb2u

import (
	"net/netip"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"example.com/flutecast/internal/ippacket"
)

// A peer may run ahead of its rate by this much time, or by this many bytes if that is more.
const burstTime, leastBurst = 250 * time.Millisecond, 16 << 10

// A route tells which socket a packet leaves by. All of a tunnel's have the zero route.
type route struct{ source, dest netip.AddrPort }

// gate decides what a bearer forwards. It is given the time.
type gate struct {
	Bearer
	whole    bool // packets go on as they are, into a tunnel
	reserved func(netip.Addr) bool
	policer  *rate.Limiter
	latest   time.Time
}

func newGate(b Bearer, whole bool, reserved func(netip.Addr) bool) *gate {
	bytes := float64(b.Rate) / 8
	return &gate{Bearer: b, whole: whole, reserved: reserved, policer: rate.NewLimiter(rate.Limit(bytes), max(int(bytes*burstTime.Seconds()), leastBurst))}
}

// pass returns what to send of a datagram from the peer. The rate is judged by when it
// arrived, so that a backlog in the BM-SC is not held against the peer.
func (g *gate) pass(from netip.Addr, packet []byte, arrived time.Time) (payload []byte, r route, why drop) {
	if !slices.ContainsFunc(g.Sources, func(p netip.Prefix) bool { return p.Contains(from) }) {
		return nil, r, dropSource
	}
	dest, length, err := ippacket.Peek(packet)
	switch {
	case err != nil || length != len(packet):
		return nil, r, dropPacket
	case !dest.IsMulticast() || dest.IsLinkLocalMulticast() || dest.IsInterfaceLocalMulticast() || g.reserved(dest):
		return nil, r, dropDestination
	case arrived.Before(g.Start):
		return nil, r, dropEarly
	}
	if payload = packet; !g.whole {
		p, _ := ippacket.Parse(packet) // what it refuses has no payload
		udp, err := p.UDP()
		if err != nil || p.Fragmented() || udp.Dest.Port() == 0 || !udp.Unchecked() && !udp.Checks() {
			return nil, r, dropPacket
		}
		payload, r = udp.Data, route{udp.Source, udp.Dest}
	}
	if arrived.After(g.latest) {
		g.latest = arrived
	}
	if !g.policer.AllowN(g.latest, length) {
		return nil, r, dropRate
	}
	return payload, r, none
}
