package server

import (
	"context"
	"io"
	"net/http"
	"time"

	"example.com/flutecast/cmd/flutecast/internal/access"
	"example.com/flutecast/cmd/flutecast/internal/metrics"
	"example.com/flutecast/cmd/flutecast/internal/statuspage"
	"example.com/flutecast/internal/database"
	"example.com/flutecast/internal/status"
	"example.com/flutecast/xmb"
)

func (s *Server) addOperatorRoutes() {
	s.page = statuspage.New(statuspage.Config{Authenticate: s.policy.Authenticate, View: s.view, Cancel: s.cancelFile, SetPriority: s.setPriority})
	s.metrics = metrics.NewServer(s.version, s.read)
	s.routes["metrics"] = s.operatorOnly(s.metrics)
	s.routes["healthz"] = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "ok\n") })
	s.routes["readyz"] = http.HandlerFunc(s.ready)
}

func (s *Server) operatorOnly(next http.Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		switch provider, err := s.policy.Authenticate(r); {
		case err != nil:
			statuspage.Refuse(w, http.StatusUnauthorized, err.Error())
		case provider != access.Operator:
			statuspage.Refuse(w, http.StatusForbidden, "this is for the operator only")
		default:
			next.ServeHTTP(w, r)
		}
	}
}

func (s *Server) read() metrics.Reading {
	p := s.active()
	reading := metrics.Reading{Role: s.readRole(p), Connections: s.connections.open.Load(), RefusedConnections: s.connections.refused.Load()}
	if p == nil {
		return reading
	}
	if reading.BMSC = p.console.Counts(); p.mcdata != nil {
		reading.MCData = new(p.console.MCData())
	}
	return reading
}

func (s *Server) view(provider string, focus *status.Focus) statuspage.View {
	view, p := statuspage.View{Version: s.version, Provider: provider}, s.active()
	if view.Role, view.RoleReason = s.role(p); p == nil {
		view.BMSC = status.Snapshot{Time: time.Now(), Interface: s.cfg.Interface, Sessions: []status.Session{}, Errors: []status.Error{}}
		return view
	}
	if focus != nil {
		view.BMSC = p.console.Focus(provider, *focus)
	} else {
		view.BMSC = p.console.Status(provider)
	}
	if p.mcdata != nil && provider == access.Operator {
		view.MCData = new(p.console.MCData())
	}
	return view
}

func (s *Server) cancelFile(ctx context.Context, provider, sessionID, location string) error {
	p := s.active()
	if p == nil {
		return xmb.Errorf(http.StatusServiceUnavailable, notActive)
	}
	return database.Conceal(p.console.CancelFile(ctx, provider, sessionID, location))
}

func (s *Server) setPriority(provider, sessionID, location string, priority int) error {
	p := s.active()
	if p == nil {
		return xmb.Errorf(http.StatusServiceUnavailable, notActive)
	}
	return database.Conceal(p.console.SetPriority(provider, sessionID, location, priority))
}
