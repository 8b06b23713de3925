package mcast

import (
	"net"
	"net/netip"
	"testing"
)

func TestALinkHasOnlyItsOwnNetworks(t *testing.T) {
	link := NewLink(func() netip.Addr { return netip.MustParseAddr("127.0.0.1") })
	for host, want := range map[string]bool{"127.0.0.2": true, "::ffff:127.0.0.1": true, "192.0.2.1": false, "fe80::1%other0": false} {
		if link.Has(netip.MustParseAddr(host)) != want {
			t.Errorf("%s: want %v", host, want)
		}
	}
}

func TestAMailboxTakesAnotherPortIfItsOwnIsTaken(t *testing.T) {
	home := netip.MustParseAddr("127.0.0.1")
	taken, err := net.ListenUDP("udp", &net.UDPAddr{IP: home.AsSlice()})
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	m, err := OpenMailbox("", home, localAddr(taken).Port())
	if err != nil {
		t.Fatal(err)
	}
	defer m.Close()
	if _, err := taken.WriteToUDPAddrPort([]byte("hello"), netip.AddrPortFrom(home, m.Port())); err != nil {
		t.Fatal(err)
	}
	if d, err := m.Read(make([]byte, 100)); err != nil || string(d.Data) != "hello" || d.Source != localAddr(taken) {
		t.Errorf("%+v, %v", d, err)
	}
}
