package server

import (
	"context"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"example.com/flutecast/cmd/flutecast/internal/statuspage"
)

// serveHTTP applies what holds for every route.
func (s *Server) serveHTTP(plain http.ResponseWriter, r *http.Request) {
	start := time.Now()
	w := &response{ResponseWriter: plain, control: http.NewResponseController(plain), stall: s.stall}
	if r.ContentLength != 0 {
		_ = w.control.SetReadDeadline(start.Add(s.stall)) // uploads extend it as they progress
	}
	if r.Method == http.MethodGet {
		// Long polls and event streams would otherwise use up the time for stopping.
		ctx, cancel := context.WithCancel(r.Context())
		defer cancel()
		defer context.AfterFunc(s.stopping, cancel)()
		r = r.WithContext(ctx)
	}
	protect(w.Header())

	api, handler := s.route(r.URL.Path)
	if err := s.policy.CheckBrowser(r); err != nil {
		statuspage.Refuse(w, http.StatusForbidden, err.Error())
	} else {
		handler.ServeHTTP(w, r)
	}
	w.arm() // for what is still buffered
	s.metrics.Request(api, w.status)
	s.logRequest(r, api, w, time.Since(start))
}

func protect(header http.Header) {
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Referrer-Policy", "no-referrer")
	// Users' files are served from the page's origin, and must not run in it.
	header.Set("Content-Security-Policy", "sandbox; default-src 'none'")
}

// route leaves the path as it came. A ServeMux would redirect a file name with
// dots or doubled slashes, where the API has a clearer refusal.
func (s *Server) route(path string) (api string, handler http.Handler) {
	first, _, _ := strings.Cut(strings.TrimPrefix(path, "/"), "/")
	if handler, ok := s.routes[first]; ok {
		return first, handler
	}
	return "status", s.page
}

func (s *Server) logRequest(r *http.Request, api string, w *response, elapsed time.Duration) {
	level, status := slog.LevelDebug, w.status
	switch {
	case w.standby: // a load balancer asks all day
	case status >= http.StatusInternalServerError:
		level = slog.LevelWarn
	case status == http.StatusUnauthorized, status == http.StatusForbidden:
		level = slog.LevelInfo
	}
	if level > slog.LevelDebug && !s.logBudget.Allow() {
		level = slog.LevelDebug
	}
	if s.log.Enabled(r.Context(), level) {
		s.log.Log(r.Context(), level, "request", "method", clip(r.Method), "api", api, "route", publicRoute(r.URL.Path),
			"status", status, "remote", r.RemoteAddr, "elapsed", elapsed)
	}
}

// publicRoute keeps the short words and numbers with which a path begins.
// Whatever follows may be unguessable, or a file's name.
func publicRoute(path string) string {
	const longestWord, mostWords = len("notifications"), 6
	words := strings.SplitN(strings.TrimPrefix(path, "/"), "/", mostWords+1)
	for i, word := range words {
		if i == mostWords || len(word) > longestWord {
			return "/" + strings.Join(append(words[:i], "…"), "/")
		}
	}
	return path
}

func clip(text string) string { return text[:min(len(text), 16)] }

// budgetHandler drops the log lines that allow refuses. It lets the HTTP server's own complaints,
// such as failed handshakes, share the budget for those that strangers can cause.
type budgetHandler struct {
	slog.Handler
	allow func() bool
}

func (h budgetHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return budgetHandler{h.Handler.WithAttrs(attrs), h.allow}
}

func (h budgetHandler) Handle(ctx context.Context, record slog.Record) error {
	if !h.allow() {
		return nil
	}
	return h.Handler.Handle(ctx, record)
}
