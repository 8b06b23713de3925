package server

import (
	"io"
	"net/http"

	"example.com/flutecast/cmd/flutecast/internal/access"
	"example.com/flutecast/cmd/flutecast/internal/metrics"
	"example.com/flutecast/cmd/flutecast/internal/statuspage"
)

func (s *Server) addOperatorRoutes() {
	s.page = statuspage.New(statuspage.Config{Authenticate: s.policy.Authenticate, View: s.view, Cancel: s.console.CancelFile})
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
	reading := metrics.Reading{BMSC: s.console.Counts(), Connections: s.connections.open.Load(), RefusedConnections: s.connections.refused.Load()}
	if s.mcdata != nil {
		reading.MCData = new(s.console.MCData())
	}
	return reading
}
