package capture

import (
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

func checked(t testing.TB, stack ...gopacket.SerializableLayer) gopacket.Payload {
	t.Helper()
	buf := gopacket.NewSerializeBuffer()
	must(t, gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, stack...))
	return buf.Bytes()
}

// outer puts a payload in a datagram to one host.
func outer(t testing.TB, payload ...[]byte) []byte {
	ip := ip4(protoUDP)
	ip.DstIP = []byte{192, 0, 2, 7}
	return serialize(t, ip, udp(t, string(slices.Concat(payload...))))
}

func TestTunnelsAreLookedInto(t *testing.T) {
	a, b := checked(t, ip4(protoUDP), udp(t, "a")), checked(t, ip6(protoUDP), udp(t, "b"))
	gtp := func(header layers.GTPv1U, packet []byte) []byte {
		header.Version, header.ProtocolType, header.MessageType, header.TEID = 1, 1, 255, 0xaaaa
		return serialize(t, &header, gopacket.Payload(packet))
	}
	plain := gtp(layers.GTPv1U{}, a)
	numbered := gtp(layers.GTPv1U{SequenceNumberFlag: true, SequenceNumber: 7}, b)
	extended := gtp(layers.GTPv1U{ExtensionHeaderFlag: true, GTPExtensionHeaders: []layers.GTPExtensionHeader{{Type: 0x85, Content: []byte{0, 1}}}}, a)
	stats := expect(t, pcapOf(t, 101, snapLength,
		outer(t, a), outer(t, b), outer(t, plain), outer(t, numbered), outer(t, extended),
		outer(t, a, a, b), outer(t, plain, numbered), // joined by offload
		outer(t, a, a[:25]),
	), strings.Split("ababaaababa", "")...)
	if stats.Tunnelled != 8 || stats.Malformed != 1 {
		t.Errorf("got %+v", stats)
	}

	long := strings.Repeat("x", 3000)
	var frames [][]byte
	for _, fragment := range fragments(t, true, 1, long) {
		frames = append(frames, outer(t, fragment))
	}
	expect(t, pcapOf(t, 101, snapLength, frames...), long)
}

func TestDataThatResemblesAPacketIsLeftAlone(t *testing.T) {
	wrongSum := string(serialize(t, ip4(protoUDP), udp(t, "a")))
	for _, data := range []string{wrongSum, "\x30\xff\x00\x09\x00\x00\x00\x01short", "\x34\xff\x00\x08\x00\x00\x00\x01\x00\x00\x00\x85\x00\x00\x00\x00"} {
		expect(t, pcapOf(t, 101, snapLength, serialize(t, ip4(protoUDP), udp(t, data))), data)
	}
}

func FuzzUnwrap(f *testing.F) {
	f.Add([]byte(checked(f, ip4(protoUDP), udp(f, "a"))))
	f.Add([]byte("\x34\xff\x00\x09\x00\x00\x00\x01\x00\x00\x00\x85\x01\x00\x00\x00\x45"))
	f.Fuzz(func(t *testing.T, b []byte) {
		if packet, rest := unwrap(b); packet != nil && (len(packet) == 0 || len(packet)+len(rest) > len(b)) {
			t.Errorf("%d and %d bytes out of %d", len(packet), len(rest), len(b))
		}
	})
}
