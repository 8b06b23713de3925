package tunnel

import (
	"bytes"
	"net"
	"net/netip"
	"runtime"
	"testing"

	"example.com/flutecast/internal/ippacket"
	"example.com/flutecast/internal/mcast"
)

func TestABatchArrivesAsWholePacketsWithinTheMTU(t *testing.T) {
	far, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer far.Close()
	s, err := Dial(far.LocalAddr().(*net.UDPAddr).AddrPort(), mcast.SenderConfig{Dest: mcast.DefaultGroup, MTU: 1400})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	most := s.MaxDatagram()
	if most != 1400-2*28 || s.Write(make([]byte, most+1), []int{most + 1}) == nil {
		t.Errorf("datagrams may have %d bytes", most)
	}
	data, lengths := bytes.Repeat([]byte("0123456"), 1000), []int{most, most, 5}
	if err := s.Write(data, lengths); err != nil {
		t.Fatal(err)
	}
	rest, b := data, make([]byte, 2000)
	for _, length := range lengths {
		n, _ := far.Read(b)
		p, _ := ippacket.Parse(b[:n])
		udp, err := p.UDP()
		if err != nil || !udp.Checks() || udp.Dest != mcast.DefaultGroup || udp.Source != s.Source() || !bytes.Equal(udp.Data, rest[:length]) {
			t.Fatalf("%d bytes from %v to %v: %v", n, udp.Source, udp.Dest, err)
		}
		rest = rest[length:]
	}
	if runtime.GOOS == "linux" {
		if n := testing.AllocsPerRun(50, func() { _ = s.Write(data, lengths) }); n >= float64(len(lengths)) {
			t.Errorf("%v allocations a batch", n)
		}
	}
}

func TestATunnelJoinsAGroupToAHost(t *testing.T) {
	for _, text := range []string{"gateway:5000", "192.0.2.7", "192.0.2.7:0", "239.1.1.1:5000", "0.0.0.0:5000"} {
		if _, err := ParseEndpoint(text); err == nil {
			t.Errorf("%s passed as an endpoint", text)
		}
	}
	host := netip.MustParseAddrPort("127.0.0.1:5000")
	if _, err := Dial(host, mcast.SenderConfig{Dest: host}); err == nil {
		t.Error("a host passed as a group")
	}
}
