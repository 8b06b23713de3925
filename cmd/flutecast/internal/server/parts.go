package server

import (
	"cmp"
	"context"
	"net/http"
	"net/netip"
	"path/filepath"

	"example.com/flutecast/bmsc"
	"example.com/flutecast/cmd/flutecast/internal/access"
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
	cfg.MediaListen, cfg.MediaTLS = cmp.Or(cfg.MediaListen, netip.AddrPortFrom(s.address.bound.Addr(), 0).String()), s.address.mediaTLS()
	peers, err := newPeers(s.cfg)
	if err != nil {
		return err
	}
	s.peers.replace(peers)
	s.onClose(func() error { s.peers.replace(nil); return nil })
	cfg.PartnerClient = s.peers.client(false)
	if cfg.Policy.N5 != "" {
		cfg.Policy.TLS = s.peers.pcfTLS()
	}
	cfg.BMSC = &xmb.Client{URL: s.URL(), Token: s.mcdataToken, HTTP: &http.Client{Transport: s.outbound.self}}
	if remote := s.cfg.MCData.BMSC; remote.URL != "" {
		cfg.BMSC = &xmb.Client{URL: remote.URL, HTTP: s.peers.client(true)}
	}
	if s.mcdata, err = mcdata.Open(status.WithConsole(ctx, &s.console), cfg); err != nil {
		return err
	}
	s.onClose(s.mcdata.Close)
	s.routes["mcdata"] = s.mcdata
	return nil
}

func (s *Server) view(provider string) statuspage.View {
	view := statuspage.View{Version: s.version, Provider: provider, BMSC: s.console.Status(provider)}
	if s.mcdata != nil && provider == access.Operator {
		view.MCData = new(s.console.MCData())
	}
	return view
}
