package mcdata_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"example.com/flutecast/internal/bucket/buckettest"
	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
)

const (
	fire = "sip:fire@example.org"
	// patience only bounds a test that is failing.
	patience = 30 * time.Second
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func id(name string) string {
	if strings.Contains(name, "@") {
		return "sip:" + name
	}
	return "sip:" + name + "@example.org"
}

func token(name string) string { return "token-of-" + name }

func users(names ...string) (list []mcdata.User) {
	for _, name := range names {
		list = append(list, mcdata.User{ID: id(name), Token: token(name)})
	}
	return list
}

func ids(names ...string) (list []string) {
	for _, name := range names {
		list = append(list, id(name))
	}
	return list
}

// system is a server with the users ann, bob, cat and dan in group fire, and eve outside it.
type system struct {
	t      *testing.T
	config mcdata.Config
	http   *httptest.Server
	server atomic.Pointer[mcdata.Server]
	shared *buckettest.Site // nil with SQLite and a folder
}

func newSystem(t *testing.T, adjust ...func(*mcdata.Config)) *system {
	t.Helper()
	return systemOn(t, buckettest.BackEnd{}, adjust...)
}

func systemOn(t *testing.T, on buckettest.BackEnd, adjust ...func(*mcdata.Config)) *system {
	t.Helper()
	shared := on.Site(t)
	s := listenOnly(t)
	s.shared = shared
	for _, f := range adjust {
		f(&s.config)
	}
	s.open()
	return s
}

// listenOnly gives a system its address before its server opens.
func listenOnly(t *testing.T) *system {
	s := &system{t: t}
	s.http = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if server := s.server.Load(); server != nil {
			server.ServeHTTP(w, r)
		} else {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	}))
	s.config = mcdata.Config{
		Dir: t.TempDir(), BaseURL: s.http.URL, PartnerClient: s.http.Client(),
		Users:  users("ann", "bob", "cat", "dan", "eve"),
		Groups: []mcdata.Group{{ID: fire, Members: ids("ann", "bob", "cat", "dan")}},
	}
	t.Cleanup(func() {
		s.stop()
		s.http.CloseClientConnections()
		s.http.Close()
	})
	return s
}

func (s *system) open() {
	s.t.Helper()
	s.server.Store(must(mcdata.Open(s.shared.Begin(s.t.Context()), s.config))(s.t))
}

func (s *system) stop() {
	if server := s.server.Swap(nil); server != nil {
		check(s.t, server.Close())
		s.shared.End()
	}
}

func (s *system) client(name string) *mcdata.Client {
	return &mcdata.Client{URL: s.http.URL, Token: token(name), HTTP: s.http.Client()}
}

func (s *system) affiliate(names ...string) {
	s.t.Helper()
	for _, name := range names {
		check(s.t, s.client(name).SetAffiliation(s.t.Context(), fire, true))
	}
}

func (s *system) upload(name string, data []byte) *wire.Content {
	s.t.Helper()
	return must(s.client(name).Upload(s.t.Context(), mcdata.Upload{Body: bytes.NewReader(data), Size: int64(len(data)), Name: "map.bin"}))(s.t)
}

// sendFile sends data as map.bin, and returns the transaction.
func (s *system) sendFile(name string, data []byte, r wire.Request) wire.Receipt {
	s.t.Helper()
	path := filepath.Join(s.t.TempDir(), "map.bin")
	check(s.t, os.WriteFile(path, data, 0o600))
	return must(s.client(name).SendFile(s.t.Context(), path, r, mcdata.FileOptions{}))(s.t)
}

// outcomes waits for a transaction and returns "status via" by user name.
func (s *system) outcomes(name string, receipt wire.Receipt) map[string]string {
	s.t.Helper()
	return summarize(must(s.client(name).Wait(s.t.Context(), receipt.TransactionID, patience, nil))(s.t).Reports)
}

func (s *system) states(name string, receipt wire.Receipt) map[string]string {
	s.t.Helper()
	return summarize(must(s.client(name).Transaction(s.t.Context(), receipt.TransactionID))(s.t).Reports)
}

func summarize(reports []wire.Report) map[string]string {
	summary := map[string]string{}
	for _, r := range reports {
		name := strings.TrimSuffix(strings.TrimPrefix(r.User, "sip:"), "@example.org")
		summary[name] = strings.TrimSpace(string(r.Status) + " " + string(r.Via))
	}
	return summary
}

// head is a response without its body.
type head struct {
	StatusCode int
	Status     string
	Header     http.Header
}

// raw makes one HTTP call with a user's token, or with none if name is empty.
func (s *system) raw(name, method, path, body string, headers ...string) (head, string) {
	s.t.Helper()
	if strings.HasPrefix(path, "/") {
		path = s.http.URL + "/mcdata/v1" + path
	}
	req := must(http.NewRequestWithContext(s.t.Context(), method, path, strings.NewReader(body)))(s.t)
	if name != "" {
		req.Header.Set("Authorization", "Bearer "+token(name))
	}
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	resp, err := s.http.Client().Do(req)
	check(s.t, err)
	defer resp.Body.Close()
	return head{resp.StatusCode, resp.Status, resp.Header}, string(must(io.ReadAll(resp.Body))(s.t))
}

// member is a listening client.
type member struct {
	dir      string
	files    chan mcdata.ReceivedFile
	messages chan wire.Request
	stop     func()
}

func (s *system) listen(name string, adjust ...func(*mcdata.ListenConfig)) *member {
	s.t.Helper()
	return listen(s.t, s.client(name), adjust...)
}

type listening interface {
	Listen(context.Context, mcdata.ListenConfig) error
}

func listen(t *testing.T, client listening, adjust ...func(*mcdata.ListenConfig)) *member {
	t.Helper()
	m := &member{files: make(chan mcdata.ReceivedFile, 100), messages: make(chan wire.Request, 100)}
	ready := make(chan wire.Profile, 1)
	config := mcdata.ListenConfig{
		Dir:       t.TempDir(),
		OnReady:   func(p wire.Profile) { ready <- p },
		OnFile:    func(f mcdata.ReceivedFile) { m.files <- f },
		OnMessage: func(r wire.Request) bool { m.messages <- r; return true },
	}
	for _, f := range adjust {
		f(&config)
	}
	m.dir = config.Dir
	m.stop = background(t, func(ctx context.Context) {
		if err := client.Listen(ctx, config); err != nil {
			t.Errorf("Listen: %v", err)
		}
	})
	next(t, ready)
	return m
}

// expect waits for a file and compares its bytes.
func (m *member) expect(t *testing.T, data []byte) mcdata.ReceivedFile {
	t.Helper()
	f := next(t, m.files)
	check(t, f.Err)
	if !bytes.Equal(must(os.ReadFile(f.Path))(t), data) {
		t.Fatalf("%s differs from what was sent", f.Path)
	}
	return f
}

// events opens a user's stream, and returns it once it is live, with the backlog.
func (s *system) events(name string) (backlog []wire.Event, live <-chan wire.Event) {
	s.t.Helper()
	all := make(chan wire.Event, 1000)
	background(s.t, func(ctx context.Context) { _ = s.client(name).Events(ctx, func(e wire.Event) { all <- e }) })
	for e := next(s.t, all); e.Ready == nil; e = next(s.t, all) {
		backlog = append(backlog, e)
	}
	return backlog, all
}

func background(t *testing.T, work func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan struct{})
	go func() { defer close(done); work(ctx) }()
	stop = func() { cancel(); <-done }
	t.Cleanup(stop)
	return stop
}

func next[T any](t *testing.T, c <-chan T) T {
	t.Helper()
	select {
	case v := <-c:
		return v
	case <-time.After(patience):
		t.Fatalf("no %T arrived", *new(T))
		panic("unreachable")
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func must[T any](v T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		check(t, err)
		return v
	}
}

func equal[T any](t *testing.T, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func refusal(t *testing.T, err error, code wire.Code, element string) {
	t.Helper()
	if e, ok := errors.AsType[*wire.Error](err); !ok || e.Code != code || e.Element != element {
		t.Errorf("got %#v, want a refusal %q of element %q", err, code, element)
	}
}

func failure[T any](_ T, err error) error { return err }

func randomBytes(n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(n)}).Read(data)
	return data
}
