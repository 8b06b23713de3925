package server

import (
	"cmp"
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"net/netip"
	"path/filepath"
	"time"

	"example.com/flutecast/bmsc"
	"example.com/flutecast/cmd/flutecast/internal/access"
	"example.com/flutecast/cmd/flutecast/internal/config"
	"example.com/flutecast/cmd/flutecast/internal/statuspage"
	"example.com/flutecast/internal/status"
	"example.com/flutecast/mcdata"
	"example.com/flutecast/xmb"
)

// Both parts authenticate their own callers: some of their routes are for receivers.
type parts struct {
	bmsc    *bmsc.Server
	console status.Console // of bmsc
	mcdata  *mcdata.Server // nil without users
}

func (s *Server) openParts(ctx context.Context) error {
	if err := s.openBMSC(ctx); err != nil || !s.cfg.MCData.Enabled() {
		return err
	}
	return s.openMCData(ctx)
}

func (s *Server) openBMSC(ctx context.Context) (err error) {
	cfg := s.cfg.BMSC.Config()
	cfg.Dir, cfg.Interface, cfg.Logger = filepath.Join(string(s.cfg.Data), "bmsc"), s.cfg.Interface, s.log
	cfg.Authenticate, cfg.HTTPClient, cfg.CheckURL = s.policy.Authenticate, s.outbound.client(), s.outbound.checkURL
	if cfg.FallbackURL, cfg.CurrentURL = s.URL(), s.URL; !s.address.perRequest {
		cfg.BaseURL = s.URL()
	}
	if s.bmsc, err = bmsc.Open(status.WithConsole(ctx, &s.console), cfg); err != nil {
		return err
	}
	s.onClose(s.bmsc.Close)
	s.routes["xmb"], s.routes["mbms"] = s.bmsc, s.bmsc
	return nil
}

func (s *Server) openMCData(ctx context.Context) (err error) {
	cfg := s.cfg.MCData.Config()
	cfg.Dir, cfg.BaseURL, cfg.Logger = filepath.Join(string(s.cfg.Data), "mcdata"), s.URL(), s.log
	cfg.CurrentURL = s.URL
	cfg.MediaListen, cfg.MediaTLS = cmp.Or(cfg.MediaListen, netip.AddrPortFrom(s.address.bound.Addr(), 0).String()), s.address.tls
	if cfg.PartnerClient, err = s.peerClient(config.KeyPair{}); err != nil {
		return err
	}
	if cfg.Policy.N5 != "" {
		if cfg.Policy.TLS, err = s.peerTLS(s.cfg.MCData.Policy.KeyPair); err != nil {
			return err
		}
	}
	cfg.BMSC = &xmb.Client{URL: s.URL(), Token: s.mcdataToken, HTTP: &http.Client{Transport: s.outbound.self}}
	if remote := s.cfg.MCData.BMSC; remote.URL != "" {
		cfg.BMSC = &xmb.Client{URL: remote.URL, Token: string(remote.Token)}
		if cfg.BMSC.HTTP, err = s.peerClient(remote.KeyPair); err != nil {
			return err
		}
	}
	if s.mcdata, err = mcdata.Open(status.WithConsole(ctx, &s.console), cfg); err != nil {
		return err
	}
	s.onClose(s.mcdata.Close)
	s.routes["mcdata"] = s.mcdata
	return nil
}

// peerClient reaches servers that the operator named, so the allow-list does not
// apply. It follows no redirect, which would lead to one that the operator did not.
func (s *Server) peerClient(identity config.KeyPair) (*http.Client, error) {
	tlsConfig, err := s.peerTLS(identity)
	transport := &http.Transport{
		DialContext:         (&net.Dialer{Timeout: 10 * time.Second}).DialContext,
		TLSClientConfig:     tlsConfig,
		TLSHandshakeTimeout: 10 * time.Second,
		MaxIdleConnsPerHost: 8,
		IdleConnTimeout:     idleTimeout / 2,
	}
	s.onClose(func() error { transport.CloseIdleConnections(); return nil })
	stay := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &http.Client{Transport: transport, CheckRedirect: stay}, err
}

func (s *Server) peerTLS(identity config.KeyPair) (*tls.Config, error) {
	tlsConfig, err := s.cfg.Outbound.TLSConfig()
	if err == nil && identity != (config.KeyPair{}) {
		tlsConfig.Certificates, err = identity.Load()
	}
	return tlsConfig, err
}

func (s *Server) view(provider string) statuspage.View {
	view := statuspage.View{Version: s.version, Provider: provider, BMSC: s.console.Status(provider)}
	if s.mcdata != nil && provider == access.Operator {
		view.MCData = new(s.console.MCData())
	}
	return view
}
