package ippacket

import (
	"bytes"
	"net/netip"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

var flows = []Flow{
	{Source: netip.MustParseAddrPort("192.0.2.1:9"), Dest: netip.MustParseAddrPort("239.1.2.3:4001"), TTL: 3, DSCP: 46},
	{Source: netip.MustParseAddrPort("[2001:db8::1]:9"), Dest: netip.MustParseAddrPort("[ff15::1]:4001"), TTL: 3, DSCP: 46},
}

// Bytes of 0xff make every addition carry.
func TestPacketsAreThoseThatGopacketBuilds(t *testing.T) {
	for _, f := range flows {
		for n := range 400 {
			payload := bytes.Repeat([]byte{0xff, 0xff, 0xff - byte(n%2*n)}, n)[:n]
			got := f.Append([]byte("x"), payload)[1:]
			from, to := f.Source.Addr().AsSlice(), f.Dest.Addr().AsSlice()
			var ip interface {
				gopacket.NetworkLayer
				gopacket.SerializableLayer
			} = &layers.IPv6{Version: 6, TrafficClass: 46 << 2, NextHeader: protoUDP, HopLimit: 3, SrcIP: from, DstIP: to}
			if f.Dest.Addr().Is4() {
				ip = &layers.IPv4{Version: 4, TOS: 46 << 2, Id: f.id, Flags: layers.IPv4DontFragment, TTL: 3, Protocol: protoUDP, SrcIP: from, DstIP: to}
			}
			udp, want := &layers.UDP{SrcPort: 9, DstPort: 4001}, gopacket.NewSerializeBuffer()
			_ = udp.SetNetworkLayerForChecksum(ip)
			err := gopacket.SerializeLayers(want, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, ip, udp, gopacket.Payload(payload))
			if err != nil || !bytes.Equal(got, want.Bytes()) {
				t.Fatalf("%d bytes to %v: %v\n%x\n%x", n, f.Dest, err, got, want.Bytes())
			}
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, flow := range flows {
		f.Add(flow.Append(nil, []byte("data")))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		dest, length, strict := Peek(b)
		p, err := Parse(b)
		if strict == nil && (length > len(b) || err == nil && p.Dest != dest) {
			t.Errorf("Peek finds %d bytes for %v, and Parse a packet for %v", length, dest, p.Dest)
		}
		if udp, err := p.UDP(); err == nil && (udp.Checks() || udp.Unchecked()) && len(udp.Data) > len(b)-Overhead(p.Dest) {
			t.Errorf("%d bytes of data in %d", len(udp.Data), len(b))
		}
	})
}
