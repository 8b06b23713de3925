package server

import (
	"cmp"
	"crypto/tls"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"example.com/flutecast/cmd/flutecast/internal/config"
)

// peers reach the servers that the operator named, so the allow-list does not apply.
type peers struct {
	partners, bmsc *http.Transport
	bmscToken      string
	pcf            *tls.Config
}

func newPeers(cfg config.Config) (*peers, error) {
	partners, err := peerTLS(cfg, config.KeyPair{})
	if err != nil {
		return nil, err
	}
	pcf, err := peerTLS(cfg, cfg.MCData.Policy.KeyPair)
	if err != nil {
		return nil, err
	}
	bmsc, err := peerTLS(cfg, cfg.MCData.BMSC.KeyPair)
	return &peers{peerTransport(partners), peerTransport(bmsc), string(cfg.MCData.BMSC.Token), pcf}, err
}

func peerTLS(cfg config.Config, identity config.KeyPair) (*tls.Config, error) {
	tlsConfig, err := cfg.Outbound.TLSConfig()
	if err == nil && identity != (config.KeyPair{}) {
		tlsConfig.Certificates, err = identity.Load()
	}
	return tlsConfig, err
}

// peerTransport speaks HTTP/1 alone, so an emergency shares no connection with a large file.
func peerTransport(tlsConfig *tls.Config) *http.Transport {
	return &http.Transport{
		DialContext:         (&net.Dialer{Timeout: 10 * time.Second}).DialContext,
		TLSClientConfig:     tlsConfig,
		TLSHandshakeTimeout: 10 * time.Second,
		MaxIdleConnsPerHost: 16,
		IdleConnTimeout:     idleTimeout / 2,
	}
}

// reloadablePeers gives each call the certificates and the token that are in force.
type reloadablePeers struct{ current atomic.Pointer[peers] }

// pcfTLS gives each new connection to a PCF the client certificate that is in force.
func (r *reloadablePeers) pcfTLS() *tls.Config {
	cfg := r.current.Load().pcf.Clone()
	cfg.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		if own := r.current.Load().pcf.Certificates; len(own) > 0 {
			return &own[0], nil
		}
		return new(tls.Certificate), nil
	}
	return cfg
}

// replace lets the calls that are under way finish. With nil it only closes idle connections.
func (r *reloadablePeers) replace(next *peers) {
	if old := r.current.Swap(cmp.Or(next, r.current.Load())); old != nil {
		old.partners.CloseIdleConnections()
		old.bmsc.CloseIdleConnections()
	}
}

// client follows no redirect, which would lead to a server that the operator did not name.
func (r *reloadablePeers) client(toBMSC bool) *http.Client {
	stay := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &http.Client{Transport: peerRoute{r, toBMSC}, CheckRedirect: stay}
}

type peerRoute struct {
	*reloadablePeers
	toBMSC bool
}

func (r peerRoute) RoundTrip(req *http.Request) (*http.Response, error) {
	now := r.current.Load()
	if !r.toBMSC {
		return now.partners.RoundTrip(req)
	}
	if now.bmscToken != "" {
		req = req.Clone(req.Context())
		req.Header.Set("Authorization", "Bearer "+now.bmscToken)
	}
	return now.bmsc.RoundTrip(req)
}
