package access

import (
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"
)

func TestAuthenticate(t *testing.T) {
	policy := Closed([]Credential{
		{Provider: "maps", Token: "maps-token"},
		{Provider: "news", Certificate: "news.example.org"},
		{Provider: Operator, Token: "root-token"},
	})
	named := &x509.Certificate{Subject: pkix.Name{CommonName: "news.example.org"}}
	verified := func(c *x509.Certificate) *tls.ConnectionState {
		return &tls.ConnectionState{VerifiedChains: [][]*x509.Certificate{{c}}}
	}
	for _, c := range []struct {
		header string
		tls    *tls.ConnectionState
		want   string
		err    error
	}{
		{"Bearer maps-token", nil, "maps", nil},
		{"bearer   root-token", nil, Operator, nil},
		{"", nil, "", ErrNoCredential},
		{"Bearer", nil, "", ErrBadCredential},
		{"Basic maps-token", nil, "", ErrBadCredential},
		{"Bearer MAPS-TOKEN", nil, "", ErrBadCredential},
		{"", verified(named), "news", nil},
		{"", verified(&x509.Certificate{DNSNames: []string{"a", "news.example.org"}}), "news", nil},
		{"", verified(&x509.Certificate{}), "", ErrBadCredential},
		{"", &tls.ConnectionState{PeerCertificates: []*x509.Certificate{named}}, "", ErrNoCredential},
		{"Bearer wrong", verified(named), "", ErrBadCredential},
	} {
		r := httptest.NewRequest(http.MethodGet, "/", nil)
		r.Header.Set("Authorization", c.header)
		r.TLS = c.tls
		if got, err := policy.Authenticate(r); got != c.want || !errors.Is(err, c.err) {
			t.Errorf("%q, %v: got %q, %v", c.header, c.tls, got, err)
		}
	}
}

func TestCheckBrowser(t *testing.T) {
	open, closed := Open(), Closed(nil)
	for _, c := range []struct {
		policy              *Policy
		host, origin, token string
		allowed             bool
	}{
		{open, "127.0.0.1:8080", "", "", true},
		{open, "[::1]:8080", "http://[::1]:8080", "", true},
		{open, "LocalHost", "", "", true},
		{open, "rebound.example.org:8080", "http://rebound.example.org:8080", "", false},
		{open, "localhost.example.org", "", "", false},
		{open, "localhost:8080", "http://localhost:3000", "", false},
		{open, "localhost:8080", "null", "", false},
		{open, "localhost:8080", "https://example.org", "Bearer x", false},
		{closed, "bmsc.example.org", "", "", true},
		{closed, "bmsc.example.org", "https://example.org", "", false},
		{closed, "10.0.0.1:8080", "https://proxy.example.org", "Bearer x", true},
	} {
		r := httptest.NewRequest(http.MethodGet, "/", nil)
		r.Host = c.host
		r.Header.Set("Origin", c.origin)
		r.Header.Set("Authorization", c.token)
		if err := c.policy.CheckBrowser(r); (err == nil) != c.allowed {
			t.Errorf("%+v: %v", c, err)
		}
	}
}
