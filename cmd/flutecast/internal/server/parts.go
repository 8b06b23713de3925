package server

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/netip"
	"path/filepath"
	"sync"
	"time"

	"example.com/flutecast/bmsc"
	"example.com/flutecast/internal/bucket"
	"example.com/flutecast/internal/database"
	"example.com/flutecast/internal/status"
	"example.com/flutecast/mcdata"
	"example.com/flutecast/xmb"
)

// lastRequests is how long closing parts wait for requests that have been interrupted.
const lastRequests = time.Second

// parts are what only the active server has. With a shared database, each term opens its own.
// Both authenticate their own callers: some of their routes are for receivers.
type parts struct {
	term    *database.Term // nil with SQLite
	log     *slog.Logger
	bmsc    *bmsc.Server
	console status.Console // of both
	mcdata  *mcdata.Server // nil without users

	readiness readiness
	handling  sync.RWMutex // held for reading by each request
}

// activate opens the parts, and makes this the active server.
func (s *Server) activate(ctx context.Context, term *database.Term) error {
	s.changing.Lock()
	defer s.changing.Unlock()
	// All that they do fails once the term has ended, and the line "stepping down" says why.
	p := &parts{term: term, log: slog.New(budgetHandler{s.log.Handler(), func() bool { return term.Held() == nil }})}
	if ctx = status.WithConsole(ctx, &p.console); term != nil {
		ctx = bucket.With(database.WithTerm(ctx, term), s.shared.Bucket)
	}
	if err := s.openBMSC(ctx, p); err != nil {
		return err
	}
	if s.cfg.MCData.Enabled() {
		if err := s.openMCData(ctx, p); err != nil {
			return errors.Join(err, p.bmsc.Close())
		}
	}
	s.parts.Store(p)
	return nil
}

// deactivate closes the parts, if there are any. Their term is the caller's to end.
func (s *Server) deactivate() (err error) {
	p := s.parts.Swap(nil)
	if p == nil {
		return nil
	}
	idle := make(chan struct{})
	go func() { p.handling.Lock(); close(idle) }()
	select {
	case <-idle:
	case <-time.After(lastRequests):
	}
	if p.mcdata != nil {
		err = p.mcdata.Close()
	}
	return errors.Join(err, p.bmsc.Close())
}

// active returns the parts, or nil on a standby.
func (s *Server) active() *parts {
	if p := s.parts.Load(); p != nil && p.term.Held() == nil {
		return p
	}
	return nil
}

func (s *Server) openBMSC(ctx context.Context, p *parts) (err error) {
	cfg := s.cfg.BMSC.Config()
	cfg.Dir, cfg.Interface, cfg.Logger = filepath.Join(string(s.cfg.Data), "bmsc"), s.cfg.Interface, p.log
	cfg.Authenticate, cfg.HTTPClient, cfg.CheckURL = s.policy.Authenticate, p.fence(s.outbound.client()), s.outbound.checkURL
	if cfg.FallbackURL, cfg.CurrentURL = s.URL(), s.URL; !s.address.perRequest {
		cfg.BaseURL = s.URL()
	}
	p.bmsc, err = bmsc.Open(ctx, cfg)
	return err
}

func (s *Server) openMCData(ctx context.Context, p *parts) (err error) {
	cfg := s.cfg.MCData.Config()
	cfg.Users, cfg.Groups, cfg.Aliases, cfg.Partners = s.directory.Users, s.directory.Groups, s.directory.Aliases, s.directory.Partners
	cfg.Dir, cfg.BaseURL, cfg.Logger = filepath.Join(string(s.cfg.Data), "mcdata"), s.URL(), p.log
	cfg.CurrentURL = s.URL
	cfg.MediaListen, cfg.MediaTLS = cmp.Or(cfg.MediaListen, netip.AddrPortFrom(s.address.bound.Addr(), 0).String()), s.address.mediaTLS()
	cfg.PartnerClient = p.fence(s.peers.client(false))
	if cfg.Policy.N5 != "" {
		cfg.Policy.TLS = s.peers.pcfTLS()
	}
	cfg.BMSC = &xmb.Client{URL: s.URL(), Token: s.mcdataToken, HTTP: p.fence(&http.Client{Transport: s.outbound.self})}
	if remote := s.cfg.MCData.BMSC; remote.URL != "" {
		cfg.BMSC = &xmb.Client{URL: remote.URL, HTTP: p.fence(s.peers.client(true))}
	}
	p.mcdata, err = mcdata.Open(ctx, cfg)
	return err
}

// openPeers is for MCData, and outlasts its terms.
func (s *Server) openPeers() error {
	if !s.cfg.MCData.Enabled() {
		return nil
	}
	peers, err := newPeers(s.cfg)
	if err != nil {
		return err
	}
	s.directory = s.cfg.MCData.Config()
	s.peers.replace(peers)
	s.onClose(func() error { s.peers.replace(nil); return nil })
	return nil
}

func (s *Server) addPartRoutes() {
	s.routes["xmb"] = s.whileActive(func(p *parts) http.Handler { return p.bmsc })
	s.routes["mbms"] = s.routes["xmb"]
	if s.cfg.MCData.Enabled() {
		s.routes["mcdata"] = s.whileActive(func(p *parts) http.Handler { return p.mcdata })
	}
}
