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
func (s *Server) unready() string {
	r := &s.readiness
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.checked) < time.Second {
		return r.reason
	}
	err := s.health()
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

func (s *Server) health() error {
	if err := disk.Probe(string(s.cfg.Data)); err != nil {
		return fmt.Errorf("the data folder takes no writes: %w", err)
	}
	if err := s.bmsc.Health(); err != nil || s.mcdata == nil {
		return err
	}
	return s.mcdata.Health()
}

func (s *Server) ready(w http.ResponseWriter, _ *http.Request) {
	reason := "stopping"
	if s.stopping.Err() == nil {
		reason = s.unready()
	}
	if reason != "" {
		http.Error(w, reason, http.StatusServiceUnavailable)
		return
	}
	_, _ = io.WriteString(w, "ok\n")
}
