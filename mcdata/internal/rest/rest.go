// Package rest is what both ends of MCData over HTTP share: names, the mapping
// of refusals to status codes, and the calling side.
package rest

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strconv"
	"strings"
	"time"

	"example.com/flutecast/mcdata/wire"
)

// Base is the root of every route.
const Base = "/mcdata/v1"

// Headers that carry information elements beside a file.
const (
	HeaderEmergency = "Mcdata-Emergency"
	HeaderUser      = "Mcdata-User" // for whom a partner's content server fetches

	HeaderImminentPeril = "Mcdata-Imminent-Peril"
	// HeaderPriority is the requested priority of a request between systems. In
	// the body, an earlier release would refuse it.
	HeaderPriority = "Mcdata-Priority"
	// HeaderHeartbeat on an event stream gives the seconds between its heartbeats.
	HeaderHeartbeat = "Mcdata-Heartbeat"
)

// Heartbeat is how often an idle event stream shows that it is alive.
const Heartbeat = 2 * time.Second

// OutOfReach is the silence after which either end gives up an event stream.
const OutOfReach = 5 * time.Second

const (
	maxReply = 64 << 20
	// Stall ends a reply that has stopped arriving.
	Stall = 45 * time.Second
)

var statuses = map[wire.Code]int{
	wire.Invalid:         http.StatusBadRequest,
	wire.Unauthenticated: http.StatusUnauthorized,
	wire.Forbidden:       http.StatusForbidden,
	wire.NotFound:        http.StatusNotFound,
	wire.Conflict:        http.StatusConflict,
	wire.TooLarge:        http.StatusRequestEntityTooLarge,
	wire.Full:            http.StatusInsufficientStorage,
	wire.Unavailable:     http.StatusServiceUnavailable,
}

// Status returns the HTTP status for a refusal.
func Status(c wire.Code) int { return statuses[c] }

// Transient reports whether a failed call may work later.
func Transient(err error) bool {
	refusal, ok := errors.AsType[*wire.Error](err)
	return err != nil && (!ok || refusal.Code == wire.Unavailable)
}

// Endpoint is a server and our credential for it.
type Endpoint struct {
	URL, Token string
	HTTP       *http.Client
	Header     http.Header // added to each call
}

// NewRequest prepares a call to a path under Base.
func (e Endpoint) NewRequest(ctx context.Context, method, path string, body io.Reader) (*http.Request, error) {
	root := strings.TrimSuffix(strings.TrimRight(e.URL, "/"), Base)
	req, err := http.NewRequestWithContext(ctx, method, root+Base+path, body)
	if err == nil {
		maps.Copy(req.Header, e.Header)
		req.Header.Set("Authorization", "Bearer "+e.Token)
	}
	return req, err
}

// Do returns a successful response, or a *wire.Error for a refusal. It follows
// no redirect, so the token and the call go to the configured server alone.
func (e Endpoint) Do(req *http.Request) (*http.Response, error) {
	client := *cmp.Or(e.HTTP, http.DefaultClient)
	client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	ctx, cancel := context.WithCancelCause(req.Context())
	stalled := time.AfterFunc(Stall, func() { cancel(fmt.Errorf("%s has stopped answering", req.URL.Host)) })
	if req.Body != nil {
		stalled.Stop() // the answer to an upload, or to a request that fetches a file, takes its time
	}
	resp, err := client.Do(req.WithContext(ctx))
	stalled.Stop()
	if err != nil {
		cancel(nil)
		return nil, err
	}
	patience := Stall
	if seconds, err := strconv.Atoi(resp.Header.Get(HeaderHeartbeat)); err == nil && seconds > 0 {
		patience = min(Stall, time.Duration(seconds)*time.Second+OutOfReach-Heartbeat)
	}
	resp.Body = &watchedBody{resp.Body, patience, stalled, cancel}
	if resp.StatusCode/100 == 2 {
		return resp, nil
	}
	defer resp.Body.Close()
	var refusal wire.Error
	if json.NewDecoder(io.LimitReader(resp.Body, 1<<20)).Decode(&refusal) != nil || Status(refusal.Code) == 0 {
		refusal = wire.Error{Code: wire.Invalid, Message: fmt.Sprintf("%s answered %s, and not as an MCData server does", req.URL.Host, resp.Status)}
		if resp.StatusCode >= 500 || resp.StatusCode == http.StatusTooManyRequests || resp.StatusCode == http.StatusRequestTimeout {
			refusal.Code = wire.Unavailable
		}
	}
	return nil, &refusal
}

type watchedBody struct {
	io.ReadCloser
	patience time.Duration
	stalled  *time.Timer
	cancel   context.CancelCauseFunc
}

func (b *watchedBody) Read(p []byte) (int, error) {
	b.stalled.Reset(b.patience)
	defer b.stalled.Stop()
	return b.ReadCloser.Read(p)
}

func (b *watchedBody) Close() error {
	defer b.cancel(nil)
	return b.ReadCloser.Close()
}

// Exchange sends req and decodes the reply into out, unless that is nil.
func (e Endpoint) Exchange(req *http.Request, out any) error {
	resp, err := e.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxReply))
	if err != nil || out == nil {
		return err
	}
	if err := json.Unmarshal(body, out); err != nil {
		return wire.Errorf(wire.Invalid, "", "%s did not answer as an MCData server does: %v", req.URL.Host, err)
	}
	return nil
}

// Call sends in as JSON, unless it is nil, and decodes the reply into out.
func (e Endpoint) Call(ctx context.Context, method, path string, in, out any) error {
	var body io.Reader
	if in != nil {
		text, err := json.Marshal(in)
		if err != nil {
			return wire.Errorf(wire.Invalid, "", "%v", err)
		}
		body = bytes.NewReader(text)
	}
	req, err := e.NewRequest(ctx, method, path, body)
	if err != nil {
		return err
	}
	if in != nil {
		req.Header.Set("Content-Type", "application/json")
	}
	return e.Exchange(req, out)
}
