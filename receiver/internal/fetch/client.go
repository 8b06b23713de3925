// Package fetch is the receiver's HTTP side: file repair (TS 26.346 clause 9.3),
// reception reports, and the extensions in docs/repair.md. Its caller decides when.
package fetch

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/trust"
)

const (
	stallTime     = 15 * time.Second // without a byte
	maxRedirects  = 5
	maxRemembered = 1024 // servers
)

// Errors that a caller may act on.
var (
	ErrNoServer = errors.New("no repair server is known")
	ErrGone     = errors.New("the server does not have this version of the file")
	ErrRefused  = errors.New("the host is neither the sender nor named by the user or the announcement")

	ErrForbidden = errors.New("the server does not accept this receiver's key")
	ErrRejected  = errors.New("the server cannot read the request")
)

// Servers is where one session's receivers may turn.
type Servers struct {
	Base           string   // of a Flutecast repair server
	Repair, Report []string // the serviceURIs of a procedure description
	Epoch          string   // if known, the run of the Flutecast server that reports are meant for

	// Only these are contacted, also after a redirect.
	Sender netip.Addr
	Named  []string // hosts, with or without a port
}

// Announced returns the servers of an announcement, which names their hosts.
func Announced(p repair.Procedures) Servers {
	s := Servers{Base: p.Base, Repair: p.RepairURIs, Report: p.ReportURIs}
	for _, raw := range slices.Concat([]string{p.Base}, p.RepairURIs, p.ReportURIs) {
		if u, err := url.Parse(raw); err == nil && u.Host != "" {
			s.Named = append(s.Named, u.Hostname())
		}
	}
	return s
}

// resolve checks a URL against the permitted hosts. A sender that listens on all
// its addresses names none, so the unspecified address stands for the sender.
func (s Servers) resolve(u *url.URL) error {
	if u.Scheme != "http" && u.Scheme != "https" {
		return fmt.Errorf("%.200q is not an HTTP URL", u.Redacted())
	}
	host, sender := u.Hostname(), s.Sender.Unmap()
	addr, _ := netip.ParseAddr(host) // zero for a name
	addr = addr.Unmap().WithZone("")
	if sender.IsValid() && !sender.IsUnspecified() && (host == "" || addr.IsUnspecified() || addr == sender.WithZone("")) {
		u.Host = strings.TrimSuffix(net.JoinHostPort(sender.String(), u.Port()), ":")
		return nil
	}
	for _, named := range s.Named {
		if named != "" && (strings.EqualFold(strings.Trim(named, "[]"), host) || strings.EqualFold(named, u.Host)) {
			return nil
		}
	}
	return fmt.Errorf("%.200q: %w", host, ErrRefused)
}

// Reach returns a base URL from an FDT as it may be used. A sender behind NAT, or
// with several addresses or a name, advertises a host that is not the packets'
// source. The same port at that source then stands in for it.
func (s Servers) Reach(base string) string {
	u, err := url.Parse(base)
	if err != nil || !errors.Is(s.resolve(u), ErrRefused) {
		return base
	}
	u.Host = strings.TrimSuffix(net.JoinHostPort(s.Sender.Unmap().WithZone("").String(), u.Port()), ":")
	return u.String()
}

func (s Servers) url(path string) string { return strings.TrimSuffix(s.Base, "/") + path }

// Config sets up a Client; the zero value works.
type Config struct {
	HTTP      *http.Client    // its redirect policy is replaced; the default uses no proxy
	Key       *trust.GroupKey // authenticates reports and needs
	Interface string          // on which senders are heard; it gives a link-local address its zone
	Logger    *slog.Logger
}

// Client is safe for concurrent use.
type Client struct {
	http  http.Client
	key   *trust.GroupKey
	log   *slog.Logger
	asker string
	stall time.Duration

	mu     sync.Mutex
	busy   map[string]time.Time // by host: the end of its Retry-After
	rounds map[string]uint64    // by base URL
}

// New returns a client.
func New(cfg Config) *Client {
	c := &Client{
		key: cfg.Key, log: cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)), asker: rand.Text(), stall: stallTime,
		busy: map[string]time.Time{}, rounds: map[string]uint64{},
	}
	if cfg.HTTP != nil {
		c.http = *cfg.HTTP
	} else {
		c.http.Transport = &http.Transport{
			DialContext: dialer{cfg.Interface}.dial, MaxResponseHeaderBytes: 64 << 10,
			MaxIdleConns: 64, MaxIdleConnsPerHost: 16, IdleConnTimeout: 30 * time.Second,
		}
	}
	return c
}

// Close drops the idle connections.
func (c *Client) Close() { c.http.CloseIdleConnections() }

// remember sets an entry of a map that servers could otherwise grow without end.
func remember[V any](c *Client, m map[string]V, key string, value V) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(m) >= maxRemembered {
		clear(m)
	}
	m[key] = value
}

func recall[V any](c *Client, m map[string]V, key string) V {
	c.mu.Lock()
	defer c.mu.Unlock()
	return m[key]
}

// request is a GET, or a POST if it has a body.
type request struct {
	url      string
	header   http.Header
	body     []byte
	patience time.Duration // for the answer's headers, if more than the stall time
}

// do returns a 2xx response, whose body fails if it stalls; a *statusError; a
// *busyError; or another error.
func (c *Client) do(ctx context.Context, servers Servers, r request) (*http.Response, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	watchdog := time.AfterFunc(r.patience+c.stall, func() { cancel(fmt.Errorf("the server sent nothing for %v", c.stall)) })
	resp, err := c.send(ctx, servers, r)
	watchdog.Stop()
	if err != nil {
		cancel(nil)
		return nil, err
	}
	resp.Body = &watchedBody{resp.Body, watchdog, c.stall, cancel}
	if resp.StatusCode/100 == 2 {
		return resp, nil
	}
	defer resp.Body.Close()
	return nil, c.failure(resp)
}

func (c *Client) send(ctx context.Context, servers Servers, r request) (*http.Response, error) {
	method := http.MethodGet
	if r.body != nil {
		method = http.MethodPost
	}
	req, err := http.NewRequestWithContext(context.WithValue(ctx, serversKey{}, servers), method, r.url, bytes.NewReader(r.body))
	if err != nil {
		return nil, err
	}
	if err := servers.resolve(req.URL); err != nil {
		return nil, err
	}
	if until := recall(c, c.busy, req.URL.Host); time.Now().Before(until) {
		return nil, &busyError{until}
	}
	req.Host, req.URL.User = "", nil
	if r.header != nil {
		req.Header = r.header
	}
	req.Header.Set("User-Agent", "flutecast")
	client := c.http
	client.CheckRedirect = func(next *http.Request, via []*http.Request) error {
		if len(via) > maxRedirects {
			return fmt.Errorf("more than %d redirects", maxRedirects)
		}
		if next.Method != method { // the body would be dropped, and the 200 taken for success
			return errors.New("the server redirected a POST to a GET")
		}
		return servers.resolve(next.URL)
	}
	resp, err := client.Do(req)
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		err = wrapped.Err // without the URL, which may be long and is often a secret
	}
	return resp, err
}

// watchedBody times each Read alone, so that a slow consumer is not a stall.
type watchedBody struct {
	io.ReadCloser
	watchdog *time.Timer
	stall    time.Duration
	cancel   context.CancelCauseFunc
}

func (b *watchedBody) Read(p []byte) (int, error) {
	b.watchdog.Reset(b.stall)
	defer b.watchdog.Stop()
	return b.ReadCloser.Read(p)
}

func (b *watchedBody) Close() error {
	defer b.cancel(nil)
	return b.ReadCloser.Close()
}
