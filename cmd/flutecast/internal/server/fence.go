package server

// A server whose term has ended may not have noticed, as when it was paused. So the term
// is asked at the last moment, before each request that leaves and each answer.

import (
	"context"
	"encoding/json"
	"net/http"
	"strings"
	"time"

	"example.com/flutecast/cmd/flutecast/internal/statuspage"
	"example.com/flutecast/internal/database"
	"example.com/flutecast/mcdata/wire"
)

const notActive = "this server is a standby; try again, or ask the active one"

// whileActive serves a request from the parts, and refuses it on a standby.
func (s *Server) whileActive(handler func(*parts) http.Handler) http.HandlerFunc {
	return func(plain http.ResponseWriter, r *http.Request) {
		w, p := plain.(*response), s.active()
		if p == nil {
			s.changing.RLock() // MCData calls the BM-SC while the two are being opened
			p = s.active()
			s.changing.RUnlock()
		}
		if p == nil || !p.handling.TryRLock() {
			w.refuse(r)
			return
		}
		defer p.handling.RUnlock()
		if p.term == nil {
			handler(p).ServeHTTP(w, r)
		} else {
			serveFenced(p.term, handler(p), w, r)
		}
	}
}

func serveFenced(term *database.Term, handler http.Handler, w *response, r *http.Request) {
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	interrupted := make(chan struct{})
	stop := term.AfterEnd(func() {
		defer close(interrupted)
		cancel()
		_ = w.control.SetReadDeadline(time.Now())
		if w.begun.Load() {
			_ = w.control.SetWriteDeadline(time.Now())
		}
	})
	func() {
		defer func() {
			if w.term.Store(nil); !stop() {
				<-interrupted
			}
		}()
		w.term.Store(term)
		handler.ServeHTTP(w, r.WithContext(ctx))
	}()
	switch {
	case term.Held() == nil:
	case w.begun.Load():
		panic(http.ErrAbortHandler) // what is still buffered must not leave
	default:
		w.refuse(r)
	}
}

// refuse answers as a standby, in the form of the API that was asked, whatever headers a handler has set.
func (w *response) refuse(r *http.Request) {
	header := w.Header()
	clear(header)
	protect(header)
	header.Set("Retry-After", "1")
	header.Set("Connection", "close") // so that a load balancer chooses again
	w.standby = true
	w.manual.Store(false)
	if !strings.HasPrefix(r.URL.Path, "/mcdata/") {
		statuspage.Refuse(w, http.StatusServiceUnavailable, notActive)
		return
	}
	header.Set("Content-Type", "application/json")
	w.WriteHeader(http.StatusServiceUnavailable)
	_ = json.NewEncoder(w).Encode(wire.Error{Code: wire.Unavailable, Message: notActive})
}

// fence makes a client send nothing once the term has ended: no webhook, and no deletion at a BM-SC.
func (p *parts) fence(client *http.Client) *http.Client {
	if p.term != nil {
		client.Transport = fencedTransport{client.Transport, p.term}
	}
	return client
}

type fencedTransport struct {
	next http.RoundTripper
	term *database.Term
}

func (t fencedTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	err := t.term.Held()
	if err == nil {
		return t.next.RoundTrip(r)
	}
	if r.Body != nil {
		_ = r.Body.Close() // as a RoundTripper must
	}
	return nil, err
}
