package server

import (
	"errors"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"time"
)

// diskCheck finds out whether a folder takes writes. Anyone may ask, so it looks once a second at most.
type diskCheck struct {
	mu      sync.Mutex
	checked time.Time
	err     error
}

func (c *diskCheck) writable(dir string) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.checked) >= time.Second {
		probe := filepath.Join(dir, "probe")
		c.err = errors.Join(os.WriteFile(probe, []byte{0}, 0o600), os.Remove(probe))
		c.checked = time.Now()
	}
	return c.err
}

func (s *Server) ready(w http.ResponseWriter, _ *http.Request) {
	switch {
	case s.stopping.Err() != nil:
		http.Error(w, "stopping", http.StatusServiceUnavailable)
	case s.disk.writable(string(s.cfg.Data)) != nil:
		http.Error(w, "the data folder takes no writes", http.StatusServiceUnavailable)
	default:
		_, _ = io.WriteString(w, "ok\n")
	}
}
