// Package netguard limits where a server's own HTTP requests may go.
package netguard

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"time"
)

// ErrRefused marks a request that the guard stopped. Trying again will not help.
var ErrRefused = errors.New("destination refused")

func refusef(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrRefused, fmt.Sprintf(format, args...))
}

const (
	maxRedirects = 5
	dialTimeout  = 10 * time.Second
	pingTimeout  = 10 * time.Second
)

// Config describes a Guard.
type Config struct {
	// Allow lists hosts, *.domains and addresses, each with an optional port,
	// and networks. Empty allows everything but link-local and loopback
	// addresses, which need an entry that lies within their range.
	Allow []string
	// Loopback treats loopback addresses like any other.
	Loopback bool
	// Self returns the server's own addresses, which are always allowed.
	Self func() []netip.AddrPort
	TLS  *tls.Config

	// Dial is given literal addresses only. Dial and Lookup default to the system's.
	Dial   func(ctx context.Context, network, address string) (net.Conn, error)
	Lookup func(ctx context.Context, network, host string) ([]netip.Addr, error)
}

// Guard checks URLs, and the address of every connection that its client makes.
type Guard struct {
	rules    []rule
	loopback bool
	self     func() []netip.AddrPort
	dial     func(ctx context.Context, network, address string) (net.Conn, error)
	lookup   func(ctx context.Context, network, host string) ([]netip.Addr, error)
	client   *http.Client
}

// New returns a Guard, or an error that names the bad entry of the allow-list.
func New(cfg Config) (*Guard, error) {
	g := &Guard{loopback: cfg.Loopback, self: cfg.Self, dial: cfg.Dial, lookup: cfg.Lookup}
	for _, entry := range cfg.Allow {
		r, err := parseRule(entry)
		if err != nil {
			return nil, err
		}
		g.rules = append(g.rules, r)
	}
	if g.self == nil {
		g.self = func() []netip.AddrPort { return nil }
	}
	if g.dial == nil {
		g.dial = (&net.Dialer{Timeout: dialTimeout}).DialContext
	}
	if g.lookup == nil {
		g.lookup = net.DefaultResolver.LookupNetIP
	}
	g.client = &http.Client{
		CheckRedirect: g.checkRedirect,
		// No proxy: it would dial for us, out of the guard's sight.
		Transport: &http.Transport{
			DialContext:       g.dialChecked,
			TLSClientConfig:   cfg.TLS.Clone(),
			ForceAttemptHTTP2: true,
			// Giving up a request leaves its HTTP/2 connection in use, so only pings can find that it is dead.
			HTTP2:                  &http.HTTP2Config{SendPingTimeout: pingTimeout, PingTimeout: pingTimeout, WriteByteTimeout: 3 * pingTimeout},
			TLSHandshakeTimeout:    dialTimeout,
			MaxResponseHeaderBytes: 64 << 10,
			MaxIdleConns:           64,
			MaxIdleConnsPerHost:    8,
			IdleConnTimeout:        30 * time.Second,
		},
	}
	return g, nil
}

// Client returns the guarded client. It sets no deadline on a response.
func (g *Guard) Client() *http.Client { return g.client }

// CheckURL refuses what can be refused without a look-up. The client checks
// again when it dials.
func (g *Guard) CheckURL(u *url.URL) error {
	port, ok := map[string]string{"http": "80", "https": "443"}[u.Scheme]
	if !ok || u.Hostname() == "" {
		return refusef("not an absolute http or https URL")
	}
	if u.Port() != "" {
		port = u.Port()
	}
	number, err := parsePort(port)
	if err != nil {
		return err
	}
	if addr, err := netip.ParseAddr(u.Hostname()); err == nil {
		return g.checkAddress("", netip.AddrPortFrom(addr, number))
	}
	return g.checkName(canonicalName(u.Hostname()), number)
}

func parsePort(text string) (uint16, error) {
	port, err := strconv.ParseUint(text, 10, 16)
	if err != nil || port == 0 {
		return 0, refusef("%q is not a port", text)
	}
	return uint16(port), nil
}

func (g *Guard) checkRedirect(req *http.Request, via []*http.Request) error {
	req.Header.Del("Referer") // the earlier URL may be signed
	switch {
	case len(via) > maxRedirects:
		return refusef("more than %d redirects", maxRedirects)
	case via[len(via)-1].URL.Scheme == "https" && req.URL.Scheme != "https":
		return refusef("redirect from https to %s", req.URL.Scheme)
	}
	return g.CheckURL(req.URL)
}

// dialChecked resolves the name once and dials the very address that it checked.
func (g *Guard) dialChecked(ctx context.Context, network, address string) (net.Conn, error) {
	host, portText, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	port, err := parsePort(portText)
	if err != nil {
		return nil, err
	}
	name, addrs, err := g.resolve(ctx, host, port)
	if err != nil {
		return nil, err
	}
	var failure error
	refusal := refusef("%s has no address", host)
	for _, addr := range addrs {
		to := netip.AddrPortFrom(addr.Unmap(), port)
		if err := g.checkAddress(name, to); err != nil {
			refusal = err
			continue
		}
		conn, err := g.dial(ctx, network, to.String())
		if err == nil {
			return conn, nil
		}
		failure = err
	}
	if failure != nil {
		return nil, failure
	}
	return nil, refusal
}

func (g *Guard) resolve(ctx context.Context, host string, port uint16) (name string, addrs []netip.Addr, err error) {
	if addr, err := netip.ParseAddr(host); err == nil {
		return "", []netip.Addr{addr}, nil
	}
	name = canonicalName(host)
	if err := g.checkName(name, port); err != nil {
		return "", nil, err
	}
	addrs, err = g.lookup(ctx, "ip", host)
	return name, addrs, err
}
