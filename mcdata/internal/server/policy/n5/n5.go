// Package n5 asks a PCF for network resources, as the AF of TS 29.514.
package n5

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"example.com/flutecast/mcdata/internal/server/policy"
)

const (
	apiPath = "/npcf-policyauthorization/v1"
	maxBody = 256 << 10
)

// Config says where the PCF is, and how it reaches us.
type Config struct {
	URL      string // its apiRoot
	TLS      *tls.Config
	DNN      string
	BaseURL  func() string // ours
	Watchdog time.Duration // the silence after which a connection is pinged, and then given up
	Logger   *slog.Logger
}

// AF is a policy.System, and the http.Handler for the PCF's notifications.
type AF struct {
	cfg       Config
	sessions  string // the collection's URL
	transport *http.Transport
	running   chan struct{} // closed once events is set
	events    policy.Events

	mu    sync.Mutex
	users map[string]map[string]bool // our IDs by the PCF's, which gives equal requests one context
	// unanswered has, by our ID, the sessions that may exist although no answer has named them.
	unanswered map[string]*unanswered
}

// CheckURL refuses what is not a PCF's apiRoot.
func CheckURL(text string) error {
	u, err := url.Parse(text)
	if err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" || u.User != nil || u.RawQuery+u.Fragment != "" {
		return fmt.Errorf("%q is not an http or https URL such as https://pcf.example.org", text)
	}
	return nil
}

// New returns an AF for a URL that has passed CheckURL.
func New(c Config) *AF {
	var onlyHTTP2 http.Protocols // TS 29.500 5.2
	onlyHTTP2.SetHTTP2(true)
	onlyHTTP2.SetUnencryptedHTTP2(true)
	return &AF{
		cfg: c, running: make(chan struct{}), users: map[string]map[string]bool{}, unanswered: map[string]*unanswered{},
		sessions: strings.TrimSuffix(strings.TrimRight(c.URL, "/"), apiPath) + apiPath + "/app-sessions",
		transport: &http.Transport{
			Protocols: &onlyHTTP2, TLSClientConfig: c.TLS.Clone(), TLSHandshakeTimeout: 10 * time.Second,
			DialContext: (&net.Dialer{Timeout: 10 * time.Second}).DialContext,
			HTTP2:       &http.HTTP2Config{SendPingTimeout: c.Watchdog, PingTimeout: c.Watchdog},
		},
	}
}

// Name implements policy.System.
func (*AF) Name() string { return "N5" }

// Run implements policy.System.
func (af *AF) Run(ctx context.Context, events policy.Events) {
	af.events = events
	close(af.running)
	<-ctx.Done()
	af.transport.CloseIdleConnections()
}

// Ready implements policy.System: a request makes its own connection.
func (*AF) Ready(context.Context) error { return nil }

// NewID returns the unguessable part of a session's notification URI.
func (*AF) NewID() string { return rand.Text() }

// post follows no redirect, which would lead to a host that the operator did not name.
func (af *AF) post(ctx context.Context, url string, body []byte) (*http.Response, problemDetails, error) {
	var problem problemDetails
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(body))
	if err != nil {
		return nil, problem, err
	}
	request.Header.Set("User-Agent", "AF") // the type of the caller, TS 29.500 5.2.2.2
	if body != nil {
		request.Header.Set("Content-Type", "application/json")
	}
	response, err := af.transport.RoundTrip(request)
	if err != nil {
		return nil, problem, err
	}
	defer response.Body.Close()
	_ = json.NewDecoder(io.LimitReader(response.Body, maxBody)).Decode(&problem) // the status is enough
	return response, problem, nil
}

// Open creates an application session context (4.2.2.2), and returns its appSessionId.
func (af *AF) Open(ctx context.Context, id string, f policy.Flow) (string, error) {
	body, err := json.Marshal(describe(f, af.cfg.DNN, af.cfg.BaseURL()+Path+id))
	if err != nil {
		return "", err
	}
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: af.expectName(id)})
	response, problem, err := af.post(ctx, af.sessions, body) //nolint:bodyclose // post has
	if err != nil {
		return "", err
	}
	if status := response.StatusCode; status != http.StatusCreated && status != http.StatusSeeOther {
		af.settle(id)
		reason := fmt.Sprintf("%.80q (N5 status %d)", cmp.Or(problem.Cause, problem.Detail, http.StatusText(status)), status)
		return "", &policy.Refusal{Reason: reason, Temporary: temporary(status) || strings.Contains(problem.Cause, "TEMPORARILY")}
	}
	session := af.sessionAt(response.Header.Get("Location"))
	if session == "" {
		return "", fmt.Errorf("the PCF's Location %.200q names no application session", response.Header.Get("Location"))
	}
	af.settle(id)
	af.mu.Lock()
	defer af.mu.Unlock()
	if af.users[session] == nil {
		af.users[session] = map[string]bool{}
	}
	af.users[session][id] = true
	return session, nil
}

func temporary(status int) bool {
	return status == http.StatusRequestTimeout || status == http.StatusTooManyRequests || status >= http.StatusInternalServerError
}

// Close deletes the context (4.2.4.2), unless another upload shares it. One whose
// answer never came must first be named by a notification.
func (af *AF) Close(ctx context.Context, id, session string) (err error) {
	if session == "" {
		if session, err = af.lateName(id); err != nil {
			return err
		}
	}
	if err = af.remove(ctx, id, session); err == nil {
		af.settle(id)
	}
	return err
}

func (af *AF) remove(ctx context.Context, id, session string) error {
	af.mu.Lock()
	delete(af.users[session], id)
	shared := len(af.users[session]) > 0
	if !shared {
		delete(af.users, session)
	}
	af.mu.Unlock()
	if shared || session == "" {
		return nil
	}
	response, problem, err := af.post(ctx, af.sessions+"/"+session+"/delete", nil) //nolint:bodyclose // post has
	switch {
	case err != nil:
		return err
	case temporary(response.StatusCode):
		return fmt.Errorf("the PCF answered with status %d", response.StatusCode)
	case response.StatusCode >= http.StatusMultipleChoices && response.StatusCode != http.StatusNotFound:
		af.cfg.Logger.Warn("the PCF refused to end a session", "status", response.StatusCode, "cause", problem.Cause)
	}
	return nil
}

// sharing returns id, and those that have the same context at the PCF.
func (af *AF) sharing(id string) []string {
	af.mu.Lock()
	defer af.mu.Unlock()
	for _, ids := range af.users {
		if ids[id] {
			return slices.Collect(maps.Keys(ids))
		}
	}
	return []string{id}
}
