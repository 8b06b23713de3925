package transfer

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"time"

	"example.com/flutecast/flute/announce"
	"example.com/flutecast/internal/repairserver"
	"example.com/flutecast/internal/sender"
)

const announcementPath = "/announcement"

// repairService is the HTTP side of a transfer.
type repairService struct {
	cfg     *Config
	base    string
	session *sender.Session
	tally   *tally
	server  *repairserver.Server
	http    *http.Server
}

// advertise returns the listener's URL. Receivers follow it only to the address that the packets come from.
func advertise(l net.Listener, source netip.Addr) string {
	at := l.Addr().(*net.TCPAddr).AddrPort()
	addr := at.Addr()
	if addr.IsUnspecified() {
		addr = source
	}
	return "http://" + netip.AddrPortFrom(addr.Unmap().WithZone(""), at.Port()).String()
}

func newRepairService(cfg *Config, session *sender.Session, tally *tally) *repairService {
	s := &repairService{cfg: cfg, base: cfg.Session.RepairURL, session: session, tally: tally}
	s.server = repairserver.New(repairserver.Config{
		Source: session, Backoff: cfg.Session.Backoff, Budget: cfg.Budget, Key: cfg.Describe.Key,
		Receivers: cfg.WaitFor, OnReport: tally.record, Logger: cfg.Session.Logger,
	})
	s.http = &http.Server{Handler: s, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute, MaxHeaderBytes: 64 << 10}
	if log := cfg.Session.Logger; log != nil {
		s.http.ErrorLog = slog.NewLogLogger(log.Handler(), slog.LevelDebug)
	}
	return s
}

func (s *repairService) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path != announcementPath {
		s.server.ServeHTTP(w, r)
		return
	}
	// Whoever asks may be on another network, and has just shown an address that it can reach.
	base := s.base
	if local, ok := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr); ok && local.Zone == "" {
		base = "http://" + local.String()
	}
	out := s.cfg.Session
	bundle, err := announce.Marshal(base, announce.Service{
		ID: fmt.Sprintf("urn:flutecast:send:%d", out.TSI), Names: []announce.Name{{Text: "flutecast send"}},
		Sessions: []announce.Session{{
			Group: out.Output.Dest(), Source: s.cfg.Source, TSI: out.TSI, TTL: s.cfg.TTL, Rate: s.cfg.Rate,
			Procedures: repairserver.Procedures(base, out.Backoff),
		}},
	})
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "application/octet-stream") // the bundle carries its own MIME headers
	w.Header().Set("Cache-Control", "no-cache")
	_, _ = w.Write(bundle) // the client may be gone
}

func (s *repairService) serve() error {
	if err := s.http.Serve(s.cfg.Listener); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("repair service: %w", err)
	}
	return nil
}

// activity changes while receivers are making progress.
func (s *repairService) activity() uint64 {
	return s.server.Stats().UnicastBytes + uint64(s.session.Stats().RepairBytes+s.session.Stats().PayloadBytes) + s.tally.confirmations()
}

// close lets the last report have its answer.
func (s *repairService) close() {
	s.server.Close()
	ctx, cancel := context.WithTimeout(context.Background(), 250*time.Millisecond)
	defer cancel()
	if s.http.Shutdown(ctx) != nil {
		s.http.Close()
	}
}
