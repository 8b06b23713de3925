package server

import (
	"bytes"
	"context"
	"io"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"example.com/flutecast/cmd/flutecast/internal/config"
	"example.com/flutecast/internal/status"
	"example.com/flutecast/xmb"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

const credentials = `
operator: {token: operator-secret}
providers:
  - {name: maps, token: maps-secret}
  - {name: news, token: news-secret}
`

const users = `
mcdata:
  users:
    - {id: "sip:unit1@example.org", token: unit1-secret}
    - {id: "sip:unit2@example.org", token: unit2-secret}
  groups:
    - {id: "sip:fire@example.org", members: ["sip:unit1@example.org", "sip:unit2@example.org"]}
`

type fixture struct {
	*Server
	t       *testing.T
	client  *http.Client
	console *status.Console // of the parts that it started with

	mu   sync.Mutex
	logs bytes.Buffer
}

func (f *fixture) Write(p []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.logs.Write(p)
}

func load(t *testing.T, yaml string) config.Config {
	t.Helper()
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, "f.yaml"), []byte(yaml), 0o600))
	cfg, err := config.Load(filepath.Join(dir, "f.yaml"))
	must(t, err)
	if cfg.Listen == "" {
		cfg.Listen = "127.0.0.1:0"
	}
	cfg.Data = config.Path(filepath.Join(dir, "data"))
	return cfg
}

func start(t *testing.T, yaml string) *fixture { return startWith(t, load(t, yaml)) }

func startWith(t *testing.T, cfg config.Config) *fixture {
	t.Helper()
	return startWithLease(t, cfg, time.Minute) // so that a busy machine causes no takeover
}

func startWithLease(t *testing.T, cfg config.Config, lease time.Duration) *fixture {
	t.Helper()
	f := &fixture{t: t, client: &http.Client{Transport: &http.Transport{}}}
	var err error
	logger := slog.New(slog.NewTextHandler(f, &slog.HandlerOptions{Level: slog.LevelDebug}))
	f.Server, err = Start(t.Context(), cfg, Options{Logger: logger, Version: "v1.0.0", lease: lease})
	must(t, err)
	t.Cleanup(f.end)
	if p := f.active(); p != nil {
		f.console = &p.console
	}
	return f
}

func (f *fixture) end() {
	f.client.CloseIdleConnections()
	must(f.t, f.Shutdown(context.Background()))
}

// local is the URL of the listener itself, whatever the server calls itself.
func (f *fixture) local() string {
	if f.address.tls != nil {
		return "https://" + f.address.local().String()
	}
	return "http://" + f.address.local().String()
}

func (f *fixture) xmb(token string) *xmb.Client {
	return &xmb.Client{URL: f.local(), Token: token, HTTP: f.client}
}

// do takes headers as pairs of name and value.
func (f *fixture) do(method, path, token string, headers ...string) (int, string) {
	f.t.Helper()
	req, err := http.NewRequestWithContext(f.t.Context(), method, f.local()+path, nil)
	must(f.t, err)
	if token != "" {
		req.Header.Set("Authorization", "Bearer "+token)
	}
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	req.Host = req.Header.Get("Host")
	resp, err := f.client.Do(req)
	must(f.t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	must(f.t, err)
	return resp.StatusCode, string(body)
}

// session makes a service with one active push session.
func (f *fixture) session(token, name string, patch xmb.Session) (service int, _ xmb.Session) {
	f.t.Helper()
	ctx, client := f.t.Context(), f.xmb(token)
	service, err := client.CreateService(ctx)
	must(f.t, err)
	_, err = client.PatchService(ctx, service, xmb.Service{Names: []string{name}})
	must(f.t, err)
	id, err := client.CreateSession(ctx, service)
	must(f.t, err)
	if patch.Start = 1; patch.Files == nil {
		patch.Files = &xmb.FilesSession{IngestMode: xmb.IngestPush}
	}
	session, err := client.PatchSession(ctx, service, id, patch)
	must(f.t, err)
	return service, session
}

func (f *fixture) push(token string, session xmb.Session, name, content string) {
	f.t.Helper()
	must(f.t, f.xmb(token).Push(f.t.Context(), session.Files.PushURL, xmb.Upload{Name: name, Body: strings.NewReader(content)}))
}

// await waits for a notification.
func (f *fixture) await(token string, name xmb.MessageName) {
	f.t.Helper()
	ctx, cancel := context.WithTimeout(f.t.Context(), defaultStall)
	defer cancel()
	for cursor := ""; ; {
		list, next, err := f.xmb(token).Notifications(ctx, cursor, defaultStall)
		must(f.t, err)
		for _, n := range list {
			if n.Name == name {
				return
			}
		}
		cursor = next
	}
}
