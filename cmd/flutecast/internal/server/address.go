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

	"example.com/flutecast/cmd/flutecast/internal/access"
	"example.com/flutecast/cmd/flutecast/internal/config"
	"example.com/flutecast/internal/netguard"
)

// address knows how others, and the server itself, reach the listener.
type address struct {
	bound netip.AddrPort
	tls   *tls.Config // nil for plain HTTP
	// base is the URL that goes where there is no request to take one from: into
	// an FDT, or a broadcast announcement.
	base *url.URL
	// perRequest is set when the listener has many addresses and none was chosen.
	// A reply then names the one that its request used.
	perRequest bool
}

func newAddress(cfg config.Config, bound netip.AddrPort, tlsConfig *tls.Config) (*address, error) {
	a := &address{bound: netip.AddrPortFrom(bound.Addr().Unmap(), bound.Port()), tls: tlsConfig}
	if cfg.BaseURL != "" {
		var err error
		a.base, err = url.Parse(cfg.BaseURL)
		return a, err
	}
	host := a.local().Addr()
	if a.perRequest = a.bound.Addr().IsUnspecified(); a.perRequest {
		host = publicAddress(cfg.Interface, host)
	}
	a.base = &url.URL{Scheme: "http", Host: netip.AddrPortFrom(host, bound.Port()).String()}
	if tlsConfig != nil {
		a.base.Scheme = "https"
		// Clients check the certificate, so prefer a name that it has.
		leaf := tlsConfig.Certificates[0].Leaf
		exact := slices.IndexFunc(leaf.DNSNames, func(name string) bool {
			return !strings.HasPrefix(name, "*") && (cfg.Closed() || access.IsLoopbackHost(name))
		})
		if exact >= 0 && leaf.VerifyHostname(host.String()) != nil {
			a.base.Host = fmt.Sprintf("%s:%d", strings.ToLower(leaf.DNSNames[exact]), bound.Port())
		}
	}
	return a, nil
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
// the first that is up and is not loopback. It prefers IPv4.
func publicAddress(name string, fallback netip.Addr) netip.Addr {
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
	if len(usable) == 0 {
		return fallback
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
			if !bytes.Equal(state.PeerCertificates[0].Raw, a.tls.Certificates[0].Certificate[0]) {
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
	base  *url.URL
	self  *http.Transport
	guard *netguard.Guard
}

func newOutbound(a *address, cfg config.Outbound) (*outbound, error) {
	tlsConfig, err := cfg.TLSConfig()
	if err != nil {
		return nil, err
	}
	guard, err := netguard.New(netguard.Config{Allow: cfg.Allow, Loopback: a.bound.Addr().IsLoopback(), Self: a.all(), TLS: tlsConfig})
	if err != nil {
		return nil, err
	}
	self := &http.Transport{DialContext: a.dial, DialTLSContext: a.dial, MaxIdleConnsPerHost: 8, IdleConnTimeout: idleTimeout / 2}
	return &outbound{base: a.base, self: self, guard: guard}, nil
}

func (o *outbound) isSelf(u *url.URL) bool {
	return u.Scheme == o.base.Scheme && strings.EqualFold(u.Host, o.base.Host)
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
