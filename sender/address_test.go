package sender

import (
	"context"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"testing"
)

type between struct {
	nowhere
	source, dest string
}

func (b between) Source() netip.AddrPort { return netip.AddrPortFrom(netip.MustParseAddr(b.source), 9) }
func (b between) Dest() netip.AddrPort   { return netip.AddrPortFrom(netip.MustParseAddr(b.dest), 9) }

type listensAt struct {
	net.Listener
	at string
}

func (l listensAt) Addr() net.Addr { return net.TCPAddrFromAddrPort(netip.MustParseAddrPort(l.at)) }

func TestTheAddressInFDTs(t *testing.T) {
	for _, c := range [][4]string{ // listener, source, destination, URL
		{"[::]:80", "192.0.2.1", "233.252.0.1", "http://192.0.2.1:80"},
		{"[::]:80", "2001:db8::1", "ff15::1", "http://[2001:db8::1]:80"},
		{"[fe80::1%eth0]:80", "fe80::1", "ff02::77", "http://[fe80::1]:80"},
		{"[::]:80", "192.0.2.1", "198.51.100.1", "http://0.0.0.0:80"},
		{"[2001:db8::1]:80", "2001:db8::1", "2001:db8::2", "http://[::]:80"},
		{"192.0.2.7:80", "192.0.2.1", "198.51.100.1", "http://192.0.2.7:80"},
	} {
		s := Sender{cfg: Config{Listener: listensAt{at: c[0]}, Output: between{source: c[1], dest: c[2]}}}
		if got := s.advertised(); got != c[3] {
			t.Errorf("%v: got %s", c, got)
		}
	}
}

func TestTheAnnouncementNamesTheWayThatItWasAskedBy(t *testing.T) {
	for _, c := range [][5]string{ // reached, Host, destination, URL, source
		{"192.0.2.1:80", "203.0.113.1:8080", "198.51.100.1", "http://203.0.113.1:8080", "203.0.113.1"},
		{"192.0.2.1:80", "sender.example:80", "233.252.0.1", "http://sender.example:80", "192.0.2.1"},
		{"203.0.113.1:80", "203.0.113.1:80", "198.51.100.1", "http://203.0.113.1:80", "192.0.2.1"},
		{"[fe80::1%eth0]:80", "a/b:80", "233.252.0.1", "http://[fe80::1]:80", "192.0.2.1"},
	} {
		s := Sender{cfg: Config{Output: between{source: "192.0.2.1", dest: c[2]}}}
		r := httptest.NewRequestWithContext(context.WithValue(t.Context(), http.LocalAddrContextKey, listensAt{at: c[0]}.Addr()), http.MethodGet, "/", nil)
		r.Host = c[1]
		if url, source := s.seenBy(r); url != c[3] || source.String() != c[4] {
			t.Errorf("%v: got %s and %v", c, url, source)
		}
	}
}
