package netguard

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"testing"
)

var fakeDNS = map[string][]string{
	"files.example.org": {"192.0.2.1"},
	"a.cdn.example.org": {"192.0.2.2"},
	"xcdn.example.org":  {"192.0.2.3"},
	"inner.example.org": {"169.254.1.1"},
	"mixed.example.org": {"127.0.0.1", "192.0.2.4"},
	"localhost":         {"127.0.0.1"},
}

// get makes a request over in-memory pipes and returns the addresses dialled.
// The far end redirects to the query's "to", if there is one.
func get(t *testing.T, cfg Config, target string) (dialled []string, err error) {
	t.Helper()
	cfg.Lookup = func(_ context.Context, _, host string) (addrs []netip.Addr, _ error) {
		for _, s := range fakeDNS[canonicalName(host)] {
			addrs = append(addrs, netip.MustParseAddr(s))
		}
		return addrs, nil
	}
	cfg.Dial = func(_ context.Context, _, address string) (net.Conn, error) {
		dialled = append(dialled, address)
		near, far := net.Pipe()
		go answer(t, far)
		return near, nil
	}
	g, err := New(cfg)
	if err != nil {
		t.Fatal(err)
	}
	resp, err := g.Client().Get(target)
	if err == nil {
		resp.Body.Close()
	}
	return dialled, err
}

func answer(t *testing.T, conn net.Conn) {
	defer conn.Close()
	req, err := http.ReadRequest(bufio.NewReader(conn))
	if err != nil {
		return
	}
	if req.Referer() != "" {
		t.Errorf("a redirect disclosed %s", req.Referer())
	}
	status, to := http.StatusOK, strings.TrimPrefix(req.URL.RawQuery, "to=")
	if req.URL.Path == "/loop" {
		to = "/loop"
	}
	if to != "" {
		status = http.StatusFound
	}
	fmt.Fprintf(conn, "HTTP/1.1 %d X\r\nLocation: %s\r\nContent-Length: 0\r\nConnection: close\r\n\r\n", status, to)
}

func TestOnlyAllowedAddressesAreDialled(t *testing.T) {
	t.Setenv("HTTP_PROXY", "http://192.0.2.99:3128")
	allow := func(entries ...string) Config { return Config{Allow: entries} }
	self := Config{Allow: []string{"files.example.org"}, Self: func() []netip.AddrPort {
		return []netip.AddrPort{netip.MustParseAddrPort("127.0.0.1:8080")}
	}}
	for _, c := range []struct {
		cfg          Config
		url, dialled string
		refused      bool
	}{
		{Config{}, "http://files.example.org/", "192.0.2.1:80", false},
		{Config{}, "http://mixed.example.org/", "192.0.2.4:80", false},
		{Config{}, "http://localhost/", "", true},
		{Config{}, "http://[::ffff:127.0.0.1]/", "", true},
		{Config{}, "http://[64:ff9b::a9fe:101]/", "", true},
		{Config{}, "http://[fe80::1%25lo]/", "", true},
		{Config{}, "http://239.1.1.1/", "", true},
		{Config{Loopback: true}, "http://0.0.0.0/", "", true},
		{Config{Loopback: true}, "http://localhost:81/", "127.0.0.1:81", false},
		{Config{Loopback: true}, "http://inner.example.org/", "", true},
		{Config{}, "http://files.example.org/?to=http://inner.example.org/", "192.0.2.1:80", true},
		{Config{}, "http://files.example.org/?to=file:///etc/hosts", "192.0.2.1:80", true},
		{Config{}, "http://files.example.org/?to=http://a.cdn.example.org/", "192.0.2.1:80 192.0.2.2:80", false},
		{Config{}, "http://files.example.org/loop", strings.Repeat("192.0.2.1:80 ", 6), true},
		{allow("Files.Example.org"), "http://FILES.example.org./", "192.0.2.1:80", false},
		{allow("files.example.org"), "http://files.example.org/?to=http://a.cdn.example.org/", "192.0.2.1:80", true},
		{allow("files.example.org:8443"), "http://files.example.org/", "", true},
		{allow("*.cdn.example.org"), "http://a.cdn.example.org/", "192.0.2.2:80", false},
		{allow("*.cdn.example.org"), "http://xcdn.example.org/", "", true},
		{allow("192.0.2.0/31"), "http://files.example.org/", "192.0.2.1:80", false},
		{allow("192.0.2.0/31"), "http://a.cdn.example.org/", "", true},
		{allow("inner.example.org", "0.0.0.0/0"), "http://inner.example.org/", "", true},
		{allow("169.254.1.1"), "http://inner.example.org/", "169.254.1.1:80", false},
		{allow("localhost"), "http://localhost/", "127.0.0.1:80", false},
		{self, "http://localhost:8080/", "127.0.0.1:8080", false},
		{self, "http://127.0.0.1:8081/", "", true},
	} {
		dialled, err := get(t, c.cfg, c.url)
		if !slices.Equal(dialled, strings.Fields(c.dialled)) || errors.Is(err, ErrRefused) != c.refused || !c.refused && err != nil {
			t.Errorf("%s with %v: dialled %v, error %v", c.url, c.cfg.Allow, dialled, err)
		}
	}
}

func FuzzEntry(f *testing.F) {
	for _, bad := range []string{"", "*", "http://a/", "10.0.0.0/33", "10.0.0", "a:0", "a:b", "a b"} {
		if CheckEntry(bad) == nil {
			f.Errorf("%q was accepted", bad)
		}
		f.Add(bad)
	}
	f.Add("[2001:db8::1]:443")
	f.Fuzz(func(t *testing.T, text string) {
		if r, err := parseRule(text); err == nil && (r.name != "") == r.network.IsValid() {
			t.Fatalf("%q gave %+v", text, r)
		}
	})
}
