package server

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/cmd/flutecast/internal/config"
	"example.com/flutecast/internal/database"
	"example.com/flutecast/internal/database/databasetest"
	"example.com/flutecast/internal/disk"
	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/xmb"
)

// A site is a database and a bucket that no server has used.
type site struct {
	*testing.T
	postgres          *testenv.PostgresServer
	database, storage string
}

func TestSharedState(t *testing.T) {
	postgres, s3, sites := testenv.Postgres(t), testenv.S3(t), 0
	s3.Setenv(t)
	newSite := func(t *testing.T) site {
		sites++
		return site{t, postgres, postgres.NewDatabase(), fmt.Sprint(s3.URL, sites)}
	}
	t.Run("an outage of the database heals", func(t *testing.T) { newSite(t).outage() }) // alone, as it stops PostgreSQL
	t.Run("a server whose bucket hangs hands over", func(t *testing.T) {
		s, way := newSite(t), s3.Another(t)
		t.Parallel()
		s.hangingBucket(way)
	})
	for name, test := range map[string]func(site){
		"a standby refuses, and then carries on":    site.handover,
		"what does not go together is refused":      site.mismatches,
		"an answer is fenced":                       site.fencedAnswers,
		"an MB2 bearer goes on if its port can":     site.bearers,
		"a broken server hands over to a sound one": site.relief,
		"saved data folders move over":              site.savedFoldersMove,
		"a move that fails does no harm":            site.failedMoves,
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			t.Parallel()
			test(s)
		})
	}
}

func (s site) share(cfg config.Config) config.Config {
	cfg.Database, cfg.Storage = config.Secret(s.database), s.storage
	return cfg
}

func (s site) start() *fixture { return startWith(s.T, s.share(load(s.T, lasting))) }

// expect asks as the operator, and waits for a status and a text. A server's role changes by itself.
func (f *fixture) expect(path string, status int, text string) {
	f.t.Helper()
	for deadline := time.Now().Add(defaultStall); ; time.Sleep(10 * time.Millisecond) {
		got, body := f.do("GET", path, "operator-secret")
		if got == status && strings.Contains(body, text) {
			return
		} else if time.Now().After(deadline) {
			f.t.Fatalf("%s: got %d %.300s, want %d with %s", path, got, body, status, text)
		}
	}
}

func (s site) handover() {
	first, second := s.start(), s.start()
	service, session := first.session("maps-secret", "maps", xmb.Session{})
	first.push("maps-secret", session, "a.txt", "from the first")
	first.expect("/metrics", http.StatusOK, `flutecast_role{role="active"} 1`)
	first.expect("/status", http.StatusOK, `"role":"active"`)
	second.expect("/readyz", http.StatusServiceUnavailable, "standby: another server is active")
	second.expect("/healthz", http.StatusOK, "ok")
	second.expect("/metrics", http.StatusOK, `flutecast_role{role="standby"} 1`)
	second.expect("/status", http.StatusOK, `"role":"standby"`)
	second.expect("/xmb/v1.0/services", http.StatusServiceUnavailable, `"code":503`)
	second.expect("/mbms/sessions/x", http.StatusServiceUnavailable, `"code":503`)
	second.expect("/mcdata/v1/events", http.StatusServiceUnavailable, `"code":"unavailable"`)

	reloaded := s.share(load(s.T, strings.Replace(lasting, "unit2-secret", "renewed-secret", 1)))
	_, err := second.Reload(s.Context(), reloaded)
	must(s.T, err)
	first.end()
	if holder := s.postgres.SQL(s.database, `SELECT term > 1 OR holder = '' FROM flutecast.lease`); holder != "t" {
		s.Error("a server that has stopped still holds the lease")
	}
	second.expect("/readyz", http.StatusOK, "ok")
	second.expect("/status", http.StatusOK, "a.txt")
	if next, _ := second.session("maps-secret", "next", xmb.Session{}); next != service+1 {
		s.Errorf("after service %d comes %d", service, next)
	}
	if status, _ := second.do("GET", "/mcdata/v1/events", "unit2-secret"); status != http.StatusUnauthorized {
		s.Errorf("a token that was withdrawn on standby gets %d", status)
	}
}

func (s site) outage() {
	f := startWithLease(s.T, s.share(load(s.T, lasting)), 4*time.Second)
	_, session := f.session("maps-secret", "maps", xmb.Session{})
	f.push("maps-secret", session, "before.txt", "kept")
	s.postgres.Stop()
	err := f.xmb("maps-secret").Push(s.Context(), session.Files.PushURL, xmb.Upload{Name: "during.txt", Body: strings.NewReader("refused")})
	if refusal, ok := errors.AsType[*xmb.Error](err); !ok || refusal.Code != http.StatusServiceUnavailable {
		s.Errorf("a push without the database: %v", err)
	}
	f.expect("/readyz", http.StatusServiceUnavailable, "standby: the database does not answer")
	f.expect("/metrics", http.StatusOK, "flutecast_database_up 0")
	s.postgres.Start()
	f.expect("/readyz", http.StatusOK, "ok")
	f.push("maps-secret", session, "after.txt", "taken")
	f.expect("/status", http.StatusOK, "before.txt")
	if f.end(); strings.Contains(f.logs.String(), s.postgres.Password) {
		s.Error("the log has the password")
	}
}

func (s site) relief() {
	first, second := s.start(), s.start()
	breakDisk := func(f *fixture) (mend func()) {
		inTheWay := filepath.Join(string(f.cfg.Data), disk.ProbeName, "x")
		must(s.T, os.MkdirAll(inTheWay, 0o700))
		return func() { must(s.T, os.RemoveAll(filepath.Dir(inTheWay))) }
	}
	mend := breakDisk(second)
	breakDisk(first)
	for s.postgres.SQL(s.database, `SELECT offer FROM flutecast.lease`) == "" {
		first.expect("/status", http.StatusOK, `"role":"active"`)
	}
	first.expect("/readyz", http.StatusServiceUnavailable, "the data folder takes no writes")
	mend()
	second.expect("/readyz", http.StatusOK, "ok")
	first.expect("/readyz", http.StatusServiceUnavailable, "standby")
}

// hangingBucket has no push find the fault for the server.
func (s site) hangingBucket(way *testenv.S3Server) {
	cfg := s.share(load(s.T, lasting))
	cfg.S3.Endpoint = way.Endpoint
	first, second := startWith(s.T, cfg), s.start()
	way.Intercept(func(_ http.ResponseWriter, r *http.Request, _ http.Handler) { <-r.Context().Done() })
	first.expect("/metrics", http.StatusOK, "flutecast_storage_up 0")
	second.expect("/readyz", http.StatusOK, "ok")
	way.Intercept(nil)
	first.expect("/metrics", http.StatusOK, "flutecast_storage_up 1")
}

func (s site) bearers() {
	listen, section := mb2Section(s.T)
	start := func() *fixture { return startWith(s.T, s.share(load(s.T, credentials+"bmsc: {"+section+"}\n"))) }
	f := start()
	startBearer(s.T, listen)
	f.end()
	f = start()
	kept := f.console.Status("*").MB2.Bearers
	if f.end(); len(kept) != 1 {
		s.Fatalf("the bearers are %+v", kept)
	}
	taken, err := net.ListenPacket("udp", kept[0].Address) // as if it were another machine's
	must(s.T, err)
	defer taken.Close()
	f = start()
	if status, body := f.do("GET", "/readyz", ""); status != http.StatusOK || len(f.console.Status("*").MB2.Bearers) != 0 {
		s.Errorf("with a bearer that cannot go on: %d %s", status, body)
	}
}

func (s site) mismatches() {
	must(s.T, Check(s.Context(), s.share(load(s.T, ""))))
	if schemas := s.postgres.SQL(s.database, `SELECT nspname FROM pg_namespace WHERE nspname LIKE 'flutecast%'`); schemas != "" {
		s.Errorf("a check has made %s", schemas)
	}
	s.start().end()
	single := start(s.T, "")
	single.end()
	for want, change := range map[string]func(*config.Config){
		"flutecast migrate":              func(c *config.Config) { c.Data = single.cfg.Data },
		"belongs to the storage":         func(c *config.Config) { c.Storage += "-other" },
		"belongs to another database":    func(c *config.Config) { c.Database = config.Secret(s.postgres.NewDatabase()) },
		"password authentication failed": func(c *config.Config) { c.Database = config.Secret(strings.Replace(s.database, "@", "x@", 1)) },
		"no-such-bucket":                 func(c *config.Config) { c.Storage = "s3://no-such-bucket" },
		"has been emptied": func(c *config.Config) {
			url := s.postgres.NewDatabase()
			c.Database, c.Storage = config.Secret(url), s.storage+"-emptied"
			databasetest.TermAt(s, url, c.Storage)
		},
	} {
		cfg := s.share(load(s.T, ""))
		change(&cfg)
		_, started := Start(s.Context(), cfg, Options{})
		for _, err := range []error{Check(s.Context(), cfg), started} {
			if text := fmt.Sprint(err); !strings.Contains(text, want) || strings.Contains(text, s.postgres.Password) {
				s.Errorf("got %v, want %q and no password", err, want)
			}
		}
	}
}

// fencedAnswers ends a term at each point of a request, as a pause would.
func (s site) fencedAnswers() {
	for name, c := range map[string]struct {
		handle  func(w http.ResponseWriter, r *http.Request, depose func())
		refused bool // or else cut off
	}{
		"before the answer": {func(w http.ResponseWriter, _ *http.Request, depose func()) {
			depose()
			w.WriteHeader(http.StatusCreated)
			_, _ = io.WriteString(w, "done")
		}, true},
		"during an upload": {func(w http.ResponseWriter, r *http.Request, depose func()) {
			go depose()
			_, _ = io.Copy(io.Discard, r.Body)
			w.WriteHeader(http.StatusBadRequest)
		}, true},
		"with the answer in a buffer": {func(w http.ResponseWriter, _ *http.Request, depose func()) {
			w.WriteHeader(http.StatusCreated)
			depose()
		}, false},
	} {
		term := database.TermOf(databasetest.TermAt(s, s.database, s.storage))
		resigned := make(chan struct{})
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			handler := func(w http.ResponseWriter, r *http.Request) {
				c.handle(w, r, func() { term.Resign(); close(resigned) })
			}
			serveFenced(term, http.HandlerFunc(handler), &response{ResponseWriter: w, control: http.NewResponseController(w), stall: defaultStall}, r)
		}))
		conn, err := net.Dial("tcp", server.Listener.Addr().String())
		must(s.T, err)
		fmt.Fprint(conn, "PUT / HTTP/1.1\r\nHost: x\r\nContent-Length: 1000000\r\n\r\nand no more")
		resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
		if err == nil {
			body, _ := io.ReadAll(resp.Body)
			resp.Body.Close()
			if !c.refused || resp.StatusCode != http.StatusServiceUnavailable || strings.Contains(string(body), "done") {
				s.Errorf("%s: %s %s", name, resp.Status, body)
			}
		} else if c.refused {
			s.Errorf("%s: %v", name, err)
		}
		<-resigned
		conn.Close()
		server.Close()
		if _, err := (&parts{term: term}).fence(server.Client()).Get(server.URL); !database.Passing(err) { //nolint:bodyclose // there is none
			s.Errorf("%s: a request of the former server: %v", name, err)
		}
	}
}
