package mb2u

import (
	"bytes"
	"net/netip"
	"testing"
	"time"

	"example.com/flutecast/internal/ippacket"
	"example.com/flutecast/internal/mcast"
)

var (
	peer  = netip.MustParseAddr("192.0.2.5")
	epoch = time.Unix(1e9, 0)
)

func testGate(whole bool) *gate {
	b := Bearer{Sources: []netip.Prefix{netip.MustParsePrefix("192.0.2.4/31")}, Rate: 8e6, Start: epoch}
	return newGate(b, whole, netip.MustParsePrefix("239.193.0.0/16").Contains)
}

func packet(dest string, size int) []byte {
	flow := ippacket.Flow{Source: netip.MustParseAddrPort("10.0.0.1:9"), Dest: netip.MustParseAddrPort(dest), TTL: 1}
	if flow.Dest.Addr().Is6() {
		flow.Source = netip.MustParseAddrPort("[2001:db8::1]:9")
	}
	return flow.Append(nil, bytes.Repeat([]byte("x"), size))
}

func edited(b []byte, at int, with ...byte) []byte {
	copy(b[at:], with)
	return b
}

func TestWhatABearerForwards(t *testing.T) {
	const group4, group6 = "239.1.1.1:9", "[ff15::1]:9"
	for name, c := range map[string]struct {
		packet            []byte
		onLink, tunnelled drop
	}{
		"IPv4":                  {packet(group4, 5), none, none},
		"IPv6":                  {packet(group6, 5), none, none},
		"no UDP checksum":       {edited(packet(group4, 5), 26, 0, 0), none, none},
		"a wrong UDP checksum":  {edited(packet(group4, 5), 30, 'y'), dropPacket, none},
		"another protocol":      {edited(packet(group6, 5), 6, 50), dropPacket, none},
		"a wrong IP checksum":   {edited(packet(group4, 5), 8, 99), dropPacket, dropPacket},
		"a part of a packet":    {packet(group4, 5)[:30], dropPacket, dropPacket},
		"more than a packet":    {append(packet(group4, 5), 0), dropPacket, dropPacket},
		"nothing":               {nil, dropPacket, dropPacket},
		"a host":                {packet("192.0.2.9:9", 5), dropDestination, dropDestination},
		"broadcast":             {packet("255.255.255.255:9", 5), dropDestination, dropDestination},
		"network control":       {packet("224.0.0.251:5353", 5), dropDestination, dropDestination},
		"link-local IPv6":       {packet("[ff02::fb]:5353", 5), dropDestination, dropDestination},
		"a group of a session":  {packet("239.193.0.7:9", 5), dropDestination, dropDestination},
		"that group, as mapped": {packet("[::ffff:239.193.0.7]:9", 5), dropPacket, dropPacket},
	} {
		if payload, _, why := testGate(false).pass(peer, c.packet, epoch); why != c.onLink || why == none && string(payload) != "xxxxx" {
			t.Errorf("%s on the link: %q, %+v", name, payload, reasons[why])
		}
		if payload, _, why := testGate(true).pass(peer, c.packet, epoch); why != c.tunnelled || why == none && !bytes.Equal(payload, c.packet) {
			t.Errorf("%s in the tunnel: %q, %+v", name, payload, reasons[why])
		}
	}
	if _, _, why := testGate(false).pass(peer.Next(), packet(group4, 5), epoch); why != dropSource {
		t.Errorf("from a stranger: %+v", reasons[why])
	}
	if _, _, why := testGate(false).pass(peer, packet(group4, 5), epoch.Add(-1)); why != dropEarly {
		t.Errorf("before the start: %+v", reasons[why])
	}
}

// The rate is 1000 of these packets a second, with a burst of 250.
func TestOnlyTheRatePasses(t *testing.T) {
	b := packet("239.1.1.1:9", 1000-28)
	for gap, want := range map[time.Duration]int{time.Millisecond: 10_000, time.Millisecond / 4: 10_249} {
		g, passed := testGate(false), 0
		for at := time.Duration(0); at < 10*time.Second; at += gap {
			g.pass(peer.Next(), b, epoch.Add(at)) // a stranger uses up nothing
			if _, _, why := g.pass(peer, b, epoch.Add(at)); why == none {
				passed++
			}
		}
		if passed != want {
			t.Errorf("with one every %v, %d passed", gap, passed)
		}
	}
}

func TestABearersSocketsAreBounded(t *testing.T) {
	x := exits{&Config{}, map[route]*exit{}}
	open := func(port uint16, now time.Time) error {
		_, err := x.socket(route{netip.AddrPortFrom(peer, port), mcast.DefaultGroup}, now)
		return err
	}
	for port := range uint16(maxExits) {
		if err := open(port, epoch); err != nil {
			t.Fatal(err)
		}
	}
	if open(1000, epoch) == nil || open(1000, epoch.Add(2*exitRest)) != nil || len(x.open) != maxExits {
		t.Errorf("%d are open", len(x.open))
	}
	for r := range x.open {
		x.close(r)
	}
}

func FuzzGate(f *testing.F) {
	f.Add(packet("239.1.1.1:9", 5))
	f.Add(packet("[ff15::1]:9", 5))
	f.Fuzz(func(t *testing.T, b []byte) {
		if payload, r, why := testGate(false).pass(peer, b, epoch); why == none && (!r.dest.Addr().IsMulticast() || len(payload) >= len(b)) {
			t.Errorf("%d bytes go to %v", len(payload), r.dest)
		}
	})
}
