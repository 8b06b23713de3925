package fetch

import (
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"example.com/flutecast/flute/repair"
)

func TestTheSourceStandsInForAnotherHostOfAnFDT(t *testing.T) {
	for _, c := range []struct{ sender, base, want string }{
		{"192.0.2.1", "http://192.0.2.1:8080", "http://192.0.2.1:8080"},
		{"192.0.2.1", "http://172.17.0.2:8080/x", "http://192.0.2.1:8080/x"},
		{"192.0.2.1", "http://127.0.0.1:8080", "http://192.0.2.1:8080"},
		{"192.0.2.1", "http://[2001:db8::1]:8080", "http://192.0.2.1:8080"},
		{"::ffff:192.0.2.1", "http://sender", "http://192.0.2.1"},
		{"192.0.2.1", "http://allowed:8080", "http://allowed:8080"},
		{"fe80::1%eth0", "http://[2001:db8::1]:8080", "http://[fe80::1]:8080"},
	} {
		if got := (Servers{Sender: netip.MustParseAddr(c.sender), Named: []string{"allowed"}}).Reach(c.base); got != c.want {
			t.Errorf("%s from %s gives %s, want %s", c.base, c.sender, got, c.want)
		}
	}
}

func TestWaysToAServer(t *testing.T) {
	for _, c := range []struct {
		sender, base, host string
		want               []string
	}{
		{"192.0.2.1", "http://10.0.0.1:80", "10.0.0.1", []string{"10.0.0.1", "192.0.2.1"}},
		{"192.0.2.1", "http://192.0.2.1:80", "mirror", []string{"mirror"}},
		{"fe80::1%7", "http://[fe80::1]:80", "fe80::1", []string{"fe80::1%eth0"}},
		{"::", "http://[fe80::1%25theirs]:80", "fe80::1%theirs", []string{"fe80::1%eth0"}},
	} {
		var got []string
		for _, w := range (dialer{"eth0"}).ways(c.host, Servers{Base: c.base, Sender: netip.MustParseAddr(c.sender)}) {
			got = append(got, w.host)
		}
		if got = slices.Compact(got); !slices.Equal(got, c.want) {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

func TestTheSourceIsDialedWhenTheAnnouncedHostFails(t *testing.T) {
	web := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer web.Close()
	servers := Announced(repair.Procedures{Base: strings.Replace(web.URL, "127.0.0.1", "127.0.0.2", 1)})
	servers.Sender = netip.MustParseAddr("127.0.0.1")
	c := New(Config{})
	defer c.Close()
	if _, _, _, err := c.Catalog(t.Context(), servers, "", nil); err != nil {
		t.Error(err)
	}
}
