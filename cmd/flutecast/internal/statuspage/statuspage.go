// Package statuspage serves the web console and the JSON behind it.
package statuspage

import (
	"cmp"
	"context"
	"embed"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"strconv"

	"example.com/flutecast/internal/status"
	"example.com/flutecast/xmb"
)

//go:embed assets
var assets embed.FS

const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

// maxFiles bounds the files of all sessions together, for a browser's sake.
const maxFiles = 2000

// View is what one provider, or the operator, may see.
type View struct {
	Version  string          `json:"version"`
	Provider string          `json:"provider"`
	BMSC     status.Snapshot `json:"bmsc"`
	MCData   *status.MCData  `json:"mcdata,omitempty"`
	// Role is "active" or "standby", and empty for a server that shares no database.
	Role       string `json:"role,omitempty"`
	RoleReason string `json:"role_reason,omitempty"` // why it is a standby
}

// Config connects the page to a server. For all else, the page uses xMB.
type Config struct {
	Authenticate func(*http.Request) (provider string, err error)
	View         func(provider string, focus *status.Focus) View // of all sessions and their files, without a focus
	Cancel       func(ctx context.Context, provider, sessionID, location string) error
	SetPriority  func(provider, sessionID, location string, priority int) error
}

// New returns the handler of / and /status.
func New(cfg Config) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", cfg.page)
	mux.HandleFunc("GET /status/assets/{name}", func(w http.ResponseWriter, r *http.Request) {
		http.ServeFileFS(w, r, assets, "assets/"+r.PathValue("name"))
	})
	mux.Handle("GET /status", cfg.guarded(cfg.view))
	mux.Handle("DELETE /status/sessions/{id}/files", cfg.guarded(cfg.cancel))
	mux.Handle("PATCH /status/sessions/{id}/files", cfg.guarded(cfg.setPriority))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", contentPolicy)
		w.Header().Set("Cache-Control", "no-store")
		mux.ServeHTTP(w, r)
	})
}

// page holds no data. A browser cannot add a token to a navigation, so the page
// is also the body of the refusal, and asks for one.
func (c Config) page(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	if _, err := c.Authenticate(r); err != nil {
		w.Header().Set("WWW-Authenticate", "Bearer")
		w.WriteHeader(http.StatusUnauthorized)
	}
	page, _ := assets.ReadFile("assets/page.html")
	_, _ = w.Write(page)
}

func (c Config) guarded(handle func(w http.ResponseWriter, r *http.Request, provider string) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		provider, err := c.Authenticate(r)
		if err != nil {
			Refuse(w, http.StatusUnauthorized, err.Error())
			return
		}
		err = handle(w, r, provider)
		if refusal, ok := errors.AsType[*xmb.Error](err); ok {
			Refuse(w, refusal.Code, refusal.Message)
		} else if err != nil {
			Refuse(w, http.StatusInternalServerError, err.Error())
		}
	}
}

func (c Config) view(w http.ResponseWriter, r *http.Request, provider string) error {
	focus, err := focusOf(r.URL.Query())
	if err != nil {
		return err
	}
	view, room := c.View(provider, focus), maxFiles
	for i := range view.BMSC.Sessions {
		files := &view.BMSC.Sessions[i].Files
		*files = (*files)[:min(len(*files), room)]
		room -= len(*files)
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(view)
	return nil
}

func focusOf(query url.Values) (*status.Focus, error) {
	if !query.Has("session") {
		return nil, nil
	}
	focus := &status.Focus{Session: query.Get("session")}
	for name, page := range map[string]*status.Page{"file": &focus.Files, "receiver": &focus.Receivers} {
		from, err := strconv.Atoi(cmp.Or(query.Get("first-"+name), "0"))
		if err != nil || from < 0 {
			return nil, xmb.Errorf(http.StatusBadRequest, "first-%s: must be a whole number from 0", name)
		}
		*page = status.Page{Find: query.Get("find-" + name), From: from}
	}
	return focus, nil
}

func (c Config) setPriority(w http.ResponseWriter, r *http.Request, provider string) error {
	priority, err := strconv.Atoi(r.URL.Query().Get("priority"))
	if err != nil {
		return xmb.Errorf(http.StatusBadRequest, "priority: must be a whole number")
	}
	if err := c.SetPriority(provider, r.PathValue("id"), r.URL.Query().Get("location"), priority); err != nil {
		return err
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}

func (c Config) cancel(w http.ResponseWriter, r *http.Request, provider string) error {
	if err := c.Cancel(r.Context(), provider, r.PathValue("id"), r.URL.Query().Get("location")); err != nil {
		return err
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}

// Refuse writes an error in xMB's form, which the page shows as it is.
func Refuse(w http.ResponseWriter, code int, message string) {
	if code == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", "Bearer")
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(xmb.Error{Code: code, Message: message})
}
