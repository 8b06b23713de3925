// Package access decides who a request comes from.
//
// A server with no credentials is open, and may then listen on loopback only.
// Once it has any, every control API asks for one.
package access

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
)

// Operator stands in for a provider's name, and sees every provider's services.
const Operator = "*"

// Reasons for a refusal.
var (
	ErrNoCredential  = errors.New("this server asks for a bearer token or a client certificate")
	ErrBadCredential = errors.New("the bearer token or client certificate is not known here")
)

// Credential ties a token, a certificate name or both to a provider.
type Credential struct {
	Provider string
	Token    string
	// Certificate is the common name, or a DNS or URI name, of a client
	// certificate that the TLS listener has verified.
	Certificate string
}

// Policy holds a server's credentials.
type Policy struct{ current atomic.Pointer[rules] }

type rules struct {
	open bool
	// Keyed by digest, so that the time a look-up takes says nothing of a token.
	tokens       map[[sha256.Size]byte]string
	certificates map[string]string
}

// Open returns the policy of a server without credentials: whoever reaches it
// from this machine is the operator.
func Open() *Policy {
	p := new(Policy)
	p.current.Store(&rules{open: true})
	return p
}

// Closed returns a policy that admits the given credentials and no one else.
func Closed(credentials []Credential) *Policy {
	p := new(Policy)
	p.Admit(credentials)
	return p
}

// Admit replaces the policy with one that admits the given credentials and no one else.
func (p *Policy) Admit(credentials []Credential) {
	next := &rules{tokens: map[[sha256.Size]byte]string{}, certificates: map[string]string{}}
	for _, c := range credentials {
		if c.Token != "" {
			next.tokens[sha256.Sum256([]byte(c.Token))] = c.Provider
		}
		if c.Certificate != "" {
			next.certificates[c.Certificate] = c.Provider
		}
	}
	p.current.Store(next)
}

// IsClosed reports whether the policy asks for credentials.
func (p *Policy) IsClosed() bool { return !p.current.Load().open }

// Authenticate returns the provider behind a request. A token outranks a
// certificate, and a wrong token is refused even beside a good certificate.
func (p *Policy) Authenticate(r *http.Request) (provider string, err error) {
	now := p.current.Load()
	if now.open {
		return Operator, nil
	}
	if header := r.Header.Get("Authorization"); header != "" {
		scheme, token, _ := strings.Cut(header, " ")
		provider, known := now.tokens[sha256.Sum256([]byte(strings.TrimSpace(token)))]
		if !known || !strings.EqualFold(scheme, "Bearer") {
			return "", ErrBadCredential
		}
		return provider, nil
	}
	if r.TLS == nil || len(r.TLS.VerifiedChains) == 0 {
		return "", ErrNoCredential
	}
	leaf := r.TLS.VerifiedChains[0][0]
	names := slices.Clone(leaf.DNSNames)
	for _, uri := range leaf.URIs {
		names = append(names, uri.String())
	}
	for _, name := range append(names, leaf.Subject.CommonName) {
		if provider, known := now.certificates[name]; known {
			return provider, nil
		}
	}
	return "", ErrBadCredential
}

// CheckBrowser refuses what a foreign web page could make a browser send. Such
// a page borrows the browser's place on loopback, or its client certificate.
func (p *Policy) CheckBrowser(r *http.Request) error {
	open := p.current.Load().open
	if open && !IsLoopbackHost(r.Host) {
		return fmt.Errorf("a server without credentials answers to loopback names only, and the Host is %q", r.Host)
	}
	if !open && r.Header.Get("Authorization") != "" {
		return nil // a browser never adds this by itself, and a proxy may have changed Host
	}
	if origin := r.Header.Get("Origin"); origin != "" {
		if u, err := url.Parse(origin); err != nil || !strings.EqualFold(u.Host, r.Host) {
			return fmt.Errorf("requests from other sites are refused, and the Origin is %q", origin)
		}
	}
	return nil
}

// IsLoopbackHost reports whether an open server answers to a Host header.
func IsLoopbackHost(hostPort string) bool {
	host := (&url.URL{Host: hostPort}).Hostname()
	addr, err := netip.ParseAddr(host)
	return err == nil && addr.Unmap().IsLoopback() || strings.EqualFold(strings.TrimSuffix(host, "."), "localhost")
}
