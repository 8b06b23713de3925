package bmsc_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"example.com/flutecast/bmsc"
	"example.com/flutecast/flute"
	"example.com/flutecast/internal/bucket/buckettest"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/netguard"
	"example.com/flutecast/internal/status"
	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/xmb"
)

const patience = 30 * time.Second

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// rig is a BM-SC on loopback with one service of the provider "alice". A bearer
// token is its provider's name. Every xMB reply is checked against the OpenAPI file.
type rig struct {
	*testing.T
	*xmb.Client
	ctx     context.Context //nolint:containedctx // the test's
	cfg     bmsc.Config
	server  atomic.Pointer[bmsc.Server]
	console status.Console
	checks  []replyCheck
	service int
	seen    []xmb.Notification
	cursor  string
	shared  *buckettest.Site // nil with SQLite and a folder
}

func newRig(t *testing.T, options ...func(*bmsc.Config)) *rig {
	t.Helper()
	return rigOn(t, buckettest.BackEnd{}, options...)
}

func rigOn(t *testing.T, on buckettest.BackEnd, options ...func(*bmsc.Config)) *rig {
	t.Helper()
	shared := on.Site(t)
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	r := &rig{T: t, ctx: ctx, checks: []replyCheck{checkOpenAPI}, shared: shared}
	web := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) { r.server.Load().ServeHTTP(w, req) }))
	t.Cleanup(web.Close)
	guard := must(netguard.New(netguard.Config{Allow: []string{"127.0.0.1"}}))
	t.Cleanup(guard.Client().CloseIdleConnections)
	r.cfg = bmsc.Config{
		Dir: t.TempDir(), BaseURL: web.URL, HTTPClient: guard.Client(), CheckURL: guard.CheckURL,
		Port: testenv.Group(t).Port(), AnnouncementGroup: testenv.Group(t), RepairBackoff: 10 * time.Millisecond,
		Authenticate: func(req *http.Request) (string, error) {
			if name, ok := strings.CutPrefix(req.Header.Get("Authorization"), "Bearer "); ok {
				return name, nil
			}
			return "", errors.New("no token")
		},
	}
	for _, option := range options {
		option(&r.cfg)
	}
	r.Client = &xmb.Client{URL: web.URL, Token: "alice", HTTP: &http.Client{Transport: checkedTransport{r, web.Client().Transport}}}
	r.open()
	t.Cleanup(r.close)
	r.service = must(r.CreateService(ctx))
	return r
}

func (r *rig) ok(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) open() {
	r.server.Store(must(bmsc.Open(status.WithConsole(r.shared.Begin(r.ctx), &r.console), r.cfg)))
}

func (r *rig) close() {
	r.ok(r.server.Load().Close())
	r.shared.End()
}

func (r *rig) as(provider string) *xmb.Client {
	return &xmb.Client{URL: r.URL, Token: provider, HTTP: r.HTTP}
}

// session creates one and applies a patch, in which NOW stands for the time.
func (r *rig) session(patch string, args ...any) xmb.Session {
	r.Helper()
	return r.patch(xmb.Session{ID: must(r.CreateSession(r.ctx, r.service))}, patch, args...)
}

func (r *rig) pushSession(more string) xmb.Session {
	r.Helper()
	return r.session(`{"session-start": NOW, "files-session": {"ingest-mode": "Push"} %s}`, more)
}

func (r *rig) patch(s xmb.Session, patch string, args ...any) xmb.Session {
	r.Helper()
	patch = strings.ReplaceAll(fmt.Sprintf(patch, args...), "NOW", fmt.Sprint(time.Now().Unix()))
	s, err := r.PatchSession(r.ctx, r.service, s.ID, json.RawMessage(patch))
	r.ok(err)
	return s
}

func (r *rig) push(s xmb.Session, name string, content []byte) {
	r.Helper()
	r.ok(r.Push(r.ctx, s.Files.PushURL, xmb.Upload{Name: name, Body: bytes.NewReader(content), Size: int64(len(content))}))
}

func (r *rig) sessionURL(s xmb.Session) string {
	return fmt.Sprintf("%s/xmb/v1.0/services/%d/sessions/%d", r.URL, r.service, s.ID)
}

// do makes a raw request as alice. Headers are name and value in turn.
func (r *rig) do(method, url, body string, headers ...string) (status int, reply string, header http.Header) {
	r.Helper()
	req := must(http.NewRequestWithContext(r.ctx, method, url, strings.NewReader(body)))
	req.Header.Set("Authorization", "Bearer alice")
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	resp, err := r.HTTP.Do(req)
	r.ok(err)
	defer resp.Body.Close()
	return resp.StatusCode, string(must(io.ReadAll(resp.Body))), resp.Header
}

// await returns, and uses up, the first notification of that name with a value that ends in suffix.
func (r *rig) await(name xmb.MessageName, suffix string) map[string]string {
	r.Helper()
	for from := 0; ; {
		for ; from < len(r.seen); from++ {
			n := r.seen[from]
			for key, value := range n.Information {
				if n.Name == name && key != "from-state" && strings.HasSuffix(value, suffix) {
					r.seen[from].Name = ""
					return n.Information
				}
			}
		}
		list, cursor, err := r.Notifications(r.ctx, r.cursor, time.Minute)
		if err != nil {
			r.Fatalf("waiting for %s %s: %v\nhad: %v", name, suffix, err, r.seen)
		}
		r.seen, r.cursor = append(r.seen, list...), cursor
	}
}

// until polls, for the few conditions that raise no event.
func (r *rig) until(what string, holds func() bool) {
	r.Helper()
	for !holds() {
		select {
		case <-r.ctx.Done():
			r.Fatal("gave up waiting until", what)
		case <-time.After(2 * time.Millisecond):
		}
	}
}

func (r *rig) spooled() int { return len(must(os.ReadDir(filepath.Join(r.cfg.Dir, "spool")))) }

// statuses returns "name=status" for each file of a session.
func (r *rig) statuses(s xmb.Session) string {
	var list []string
	for _, f := range must(r.Files(r.ctx, r.service, s.ID)) {
		list = append(list, fmt.Sprintf("%s=%s", f.DisplayURL[strings.LastIndex(f.DisplayURL, "/")+1:], f.Status))
	}
	return strings.Join(list, " ")
}

func (r *rig) origin(handler http.HandlerFunc) string {
	web := httptest.NewServer(handler)
	r.Cleanup(func() { web.CloseClientConnections(); web.Close() })
	return web.URL
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func refused(t testing.TB, err error, status int, mention string) {
	t.Helper()
	if e, ok := errors.AsType[*xmb.Error](err); !ok || e.Code != status || !strings.Contains(e.Message, mention) {
		t.Errorf("got %v, want status %d that mentions %q", err, status, mention)
	}
}

func noise(seed byte, size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

// tap listens to a group, and keeps what it hears of each version of each file.
type tap struct {
	rig     *rig
	mu      sync.Mutex
	objects []*heard
	fdts    map[uint32]string // the first packet of each instance
	reused  []uint32          // instance IDs that stood for two documents
}

type heard struct {
	flute.File
	content []byte
	copies  map[[2]int]int // by SBN and ESI
	source  int64          // distinct source symbols
}

func (r *rig) tap(group string) *tap {
	t := &tap{rig: r, fdts: map[uint32]string{}}
	listener := must(mcast.Listen(mcast.ListenerConfig{}))
	r.ok(listener.Join(netip.MustParseAddrPort(group), netip.Addr{}))
	machine := t.receiver()
	var reading sync.WaitGroup
	reading.Go(func() {
		for batch := range listener.Batches() {
			t.mu.Lock()
			for _, item := range batch.Items {
				for datagram := range item.All() {
					t.noteFDT(datagram)
					machine.Push(item.Source, item.Dest, datagram, time.Now())
				}
			}
			t.mu.Unlock()
			batch.Release()
		}
	})
	r.Cleanup(func() { _ = listener.Close(); reading.Wait() })
	return t
}

func (t *tap) noteFDT(datagram []byte) {
	var p flute.Packet
	if p.Parse(datagram) != nil || p.Version == 0 || !bytes.HasPrefix(p.Payload, make([]byte, 4)) {
		return
	}
	if first, ok := t.fdts[p.Instance]; ok && first != string(p.Payload) {
		t.reused = append(t.reused, p.Instance)
	}
	t.fdts[p.Instance] = string(p.Payload)
}

func (t *tap) reusedInstances() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return fmt.Sprint(t.reused)
}

func (h *heard) Symbols(sbn, esi int, data []byte) {
	partition := h.OTI.Partition()
	if h.copies[[2]int{sbn, esi}]++; h.copies[[2]int{sbn, esi}] == 1 && esi < partition.K(sbn) {
		h.source++
		copy(h.content[(partition.First(sbn)+int64(esi))*int64(h.OTI.SymbolLength):], data)
	}
}

func (*heard) Ended()   {}
func (*heard) Release() {}

// find waits for a file whose location ends in name and that satisfies the condition.
func (t *tap) find(name string, holds func(*heard) bool) (file flute.File) {
	t.rig.Helper()
	t.rig.until(name+" is heard", func() bool {
		t.mu.Lock()
		defer t.mu.Unlock()
		for _, h := range t.objects {
			if strings.HasSuffix(h.Location, name) && holds(h) {
				file = h.File
				return true
			}
		}
		return false
	})
	return file
}

func (t *tap) expect(name string, content []byte) flute.File {
	t.rig.Helper()
	return t.find(name, func(h *heard) bool { return h.source == h.OTI.Partition().Symbols() && bytes.Equal(h.content, content) })
}
