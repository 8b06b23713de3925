package server

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"time"

	"example.com/flutecast/internal/disk"
)

// readiness remembers the last health check. Anyone may ask, so it is made once a second at most.
type readiness struct {
	mu      sync.Mutex
	checked time.Time
	reason  string // empty while all is well
}

// unready returns what is wrong, in words that anyone may read. The log has the rest.
func (s *Server) unready(p *parts) string {
	r := &p.readiness
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.checked) < time.Second {
		return r.reason
	}
	err := s.health(p)
	before := r.reason
	r.checked, r.reason = time.Now(), ""
	if err != nil {
		r.reason, _, _ = strings.Cut(err.Error(), ":")
	}
	switch {
	case r.reason == before:
	case err != nil:
		s.log.Warn("not ready", "error", err)
	default:
		s.log.Info("ready again")
	}
	return r.reason
}

func (s *Server) health(p *parts) error {
	if err := disk.Probe(string(s.cfg.Data)); err != nil {
		return fmt.Errorf("the data folder takes no writes: %w", err)
	}
	if err := p.bmsc.Health(); err != nil || p.mcdata == nil {
		return err
	}
	return p.mcdata.Health()
}

func (s *Server) ready(w http.ResponseWriter, _ *http.Request) {
	var reason string
	if p := s.active(); p != nil && s.stopping.Err() == nil {
		reason = s.unready(p)
	}
	if role, why := s.role(s.active()); s.stopping.Err() != nil {
		reason = "stopping"
	} else if why != "" { // asked last, as the check takes time
		reason = role + ": " + why
		w.(*response).standby = true
	}
	if reason != "" {
		http.Error(w, reason, http.StatusServiceUnavailable)
		return
	}
	_, _ = io.WriteString(w, "ok\n")
}
