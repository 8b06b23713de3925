package server

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"example.com/flutecast/cmd/flutecast/internal/access"
	"example.com/flutecast/cmd/flutecast/internal/config"
	"example.com/flutecast/internal/netguard"
)

// lookEvery bounds how often the machine's addresses are listed.
const lookEvery = 500 * time.Millisecond

// address knows how others, and the server itself, reach the listener.
type address struct {
	bound netip.AddrPort
	tls   *tls.Config // nil for plain HTTP
	// reloaded, once set, takes the place of tls for new connections.
	reloaded atomic.Pointer[tls.Config]
	cfg      config.Config
	// first is the base URL at the start, and latest what it has become.
	first  *url.URL
	mu     sync.Mutex
	latest *url.URL
	host   netip.Addr // that latest was made for
	looked time.Time
	// perRequest is set when the listener has many addresses and none was chosen.
	// A reply then names the one that its request used.
	perRequest bool
}

func newAddress(cfg config.Config, bound netip.AddrPort, tlsConfig *tls.Config) (*address, error) {
	a := &address{bound: netip.AddrPortFrom(bound.Addr().Unmap(), bound.Port()), tls: tlsConfig, cfg: cfg}
	if cfg.BaseURL != "" {
		var err error
		a.first, err = url.Parse(cfg.BaseURL)
		return a, err
	}
	a.host = a.local().Addr()
	if a.perRequest = a.bound.Addr().IsUnspecified(); a.perRequest {
		a.host = publicAddress(cfg.Interface, a.host)
	}
	a.first = a.urlFor(a.host)
	a.latest = a.first
	return a, nil
}

// base returns the URL that goes where there is no request to take one from: into
// an FDT, or a broadcast announcement. It follows the machine's address.
func (a *address) base() *url.URL {
	if !a.perRequest {
		return a.first
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if time.Since(a.looked) >= lookEvery {
		if host := publicAddress(a.cfg.Interface, a.host); host != a.host {
			a.host, a.latest = host, a.urlFor(host)
		}
		a.looked = time.Now()
	}
	return a.latest
}

func (a *address) urlFor(host netip.Addr) *url.URL {
	u := &url.URL{Scheme: "http", Host: netip.AddrPortFrom(host, a.bound.Port()).String()}
	if a.tls == nil {
		return u
	}
	u.Scheme = "https"
	// Clients check the certificate, so prefer a name that it has.
	leaf := a.tls.Certificates[0].Leaf
	exact := slices.IndexFunc(leaf.DNSNames, func(name string) bool {
		return !strings.HasPrefix(name, "*") && (a.cfg.Closed() || access.IsLoopbackHost(name))
	})
	if exact >= 0 && leaf.VerifyHostname(host.String()) != nil {
		u.Host = fmt.Sprintf("%s:%d", strings.ToLower(leaf.DNSNames[exact]), a.bound.Port())
	}
	return u
}

// local returns an address of the listener that this machine can dial.
func (a *address) local() netip.AddrPort {
	if a.bound.Addr().IsUnspecified() {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), a.bound.Port())
	}
	return a.bound
}

// all returns every address on which the listener answers.
func (a *address) all() []netip.AddrPort {
	list := []netip.AddrPort{a.local()}
	if a.bound.Addr().IsUnspecified() {
		addrs, _ := net.InterfaceAddrs() // without them, only the base URL counts as ours
		for _, addr := range unicast(addrs) {
			list = append(list, netip.AddrPortFrom(addr, a.bound.Port()))
		}
	}
	return list
}

// publicAddress returns an address of the named interface or, with no name, of
// the first that is up and is not loopback. It keeps the present one if that still
// serves or there is no other, and otherwise prefers IPv4.
func publicAddress(name string, present netip.Addr) netip.Addr {
	if addr, err := netip.ParseAddr(name); err == nil {
		return addr
	}
	all, _ := net.Interfaces()
	var usable []netip.Addr
	for _, iface := range all {
		if iface.Name == name || name == "" && iface.Flags&(net.FlagRunning|net.FlagLoopback) == net.FlagRunning {
			addrs, _ := iface.Addrs()
			usable = append(usable, unicast(addrs)...)
		}
	}
	if len(usable) == 0 || present.Is4() && slices.Contains(usable, present) {
		return present
	}
	return usable[max(0, slices.IndexFunc(usable, netip.Addr.Is4))]
}

// unicast leaves out IPv6 link-local addresses, which a URL cannot carry to another host.
func unicast(addrs []net.Addr) (list []netip.Addr) {
	for _, addr := range addrs {
		if p, err := netip.ParsePrefix(addr.String()); err == nil && (p.Addr().Is4() || !p.Addr().IsLinkLocalUnicast()) {
			list = append(list, p.Addr())
		}
	}
	return list
}

// dial connects to our own listener, whatever address was asked for. The base
// URL may lead to a proxy, or have a name that only clients can resolve.
func (a *address) dial(ctx context.Context, network, _ string) (net.Conn, error) {
	if a.tls == nil {
		return new(net.Dialer).DialContext(ctx, network, a.local().String())
	}
	pinned := &tls.Config{
		InsecureSkipVerify: true, //nolint:gosec // it must be our very certificate instead
		VerifyConnection: func(state tls.ConnectionState) error {
			if !bytes.Equal(state.PeerCertificates[0].Raw, a.currentTLS().Certificates[0].Certificate[0]) {
				return errors.New("another server answers on our address")
			}
			return nil
		},
	}
	return (&tls.Dialer{Config: pinned}).DialContext(ctx, network, a.local().String())
}

// outbound carries the server's own requests: those for its base URL straight
// to its listener, and all others past the guard.
type outbound struct {
	address *address
	self    *http.Transport
	guard   *netguard.Guard
}

func newOutbound(a *address, cfg config.Outbound) (*outbound, error) {
	tlsConfig, err := cfg.TLSConfig()
	if err != nil {
		return nil, err
	}
	guard, err := netguard.New(netguard.Config{Allow: cfg.Allow, Loopback: a.bound.Addr().IsLoopback(), Self: a.all, TLS: tlsConfig})
	if err != nil {
		return nil, err
	}
	self := &http.Transport{DialContext: a.dial, DialTLSContext: a.dial, MaxIdleConnsPerHost: 8, IdleConnTimeout: idleTimeout / 2}
	return &outbound{address: a, self: self, guard: guard}, nil
}

func (o *outbound) isSelf(u *url.URL) bool {
	base := o.address.base()
	return u.Scheme == base.Scheme && strings.EqualFold(u.Host, base.Host)
}

func (o *outbound) checkURL(u *url.URL) error {
	if o.isSelf(u) {
		return nil
	}
	return o.guard.CheckURL(u)
}

func (o *outbound) RoundTrip(r *http.Request) (*http.Response, error) {
	if o.isSelf(r.URL) {
		return o.self.RoundTrip(r)
	}
	return o.guard.Client().Transport.RoundTrip(r)
}

func (o *outbound) client() *http.Client {
	return &http.Client{Transport: o, CheckRedirect: o.guard.Client().CheckRedirect}
}

func (o *outbound) close() {
	o.self.CloseIdleConnections()
	o.guard.Client().CloseIdleConnections()
}
