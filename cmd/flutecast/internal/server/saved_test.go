package server

import (
	"archive/zip"
	"bytes"
	"context"
	"database/sql"
	"errors"
	"flag"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/cmd/flutecast/internal/config"
	"example.com/flutecast/internal/database"
	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
	"example.com/flutecast/receiver"
	"example.com/flutecast/xmb"
)

// Each release that changes a format adds a folder to testdata, and keeps the old ones:
//
//	go test ./cmd/flutecast/internal/server -run SavedData -save-data data-2.zip
var saveData = flag.String("save-data", "", "first save a data folder under this `name` in testdata")

// Nothing in a saved folder may expire while the tests are in use.
const lasting = credentials + users + "  expiry: 36500d\n  history: 36500d\nbmsc: {retention: 36500d, repair-backoff: 50ms}\n"

// withCore is lasting with an MB2 peer, and with a PCF that calls each session "saved"
// and answers its deletion with a status.
func withCore(t *testing.T, deletion int) (yaml, listen string, deleted <-chan string) {
	paths := make(chan string, 100)
	pcf := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.HasSuffix(r.URL.Path, "/delete") {
			paths <- r.URL.Path
			w.WriteHeader(deletion)
			return
		}
		w.Header().Set("Location", r.URL.Path+"/saved")
		w.WriteHeader(http.StatusCreated)
	}))
	pcf.Config.Protocols = new(http.Protocols)
	pcf.Config.Protocols.SetUnencryptedHTTP2(true)
	pcf.Start()
	t.Cleanup(pcf.Close)
	listen, mb2 := mb2Section(t)
	return strings.Replace(lasting, "bmsc: {", "  policy: {n5: '"+pcf.URL+"'}\nbmsc: {"+mb2+", ", 1), listen, paths
}

var savedFiles = map[string]string{"sent.txt": "sent before the stop", "staged.txt": strings.Repeat("waits for its session\n", 200), "order.txt": "for unit 2"}

func (f *fixture) user(token string) *mcdata.Client {
	return &mcdata.Client{URL: f.local(), Token: token, HTTP: f.client}
}

// save leaves a sent file, a staged one, an MCData file for a user who is away, its
// reservation that could not be released, and an MB2 bearer.
func save(t *testing.T, path string) {
	yaml, listen, _ := withCore(t, http.StatusServiceUnavailable)
	f, ctx := start(t, yaml), t.Context()
	for _, name := range []string{"sent.txt", "staged.txt"} {
		service, session := f.session("maps-secret", name, xmb.Session{})
		times := map[string]any{"session-stop": nil}
		if name == "staged.txt" {
			times["session-start"] = time.Date(2100, 1, 1, 0, 0, 0, 0, time.UTC).Unix()
		}
		_, err := f.xmb("maps-secret").PatchSession(ctx, service, session.ID, times)
		must(t, err)
		f.push("maps-secret", session, name, savedFiles[name])
	}
	f.await("maps-secret", xmb.FileSuccessfullySent)
	order := filepath.Join(t.TempDir(), "order.txt")
	must(t, os.WriteFile(order, []byte(savedFiles["order.txt"]), 0o600))
	_, err := f.user("unit1-secret").SendFile(ctx, order, wire.Request{To: "sip:unit2@example.org"}, mcdata.FileOptions{QoS: true})
	must(t, err)
	startBearer(t, listen)
	f.end()

	// No setting makes a TMGI last long enough.
	db, err := sql.Open("sqlite", filepath.Join(string(f.cfg.Data), "bmsc", "bmsc.db"))
	must(t, err)
	_, err = db.ExecContext(ctx, `UPDATE mb2_peers SET document = replace(document, ':"20', ':"24')`)
	must(t, errors.Join(err, db.Close()))

	var archive bytes.Buffer
	w := zip.NewWriter(&archive)
	must(t, errors.Join(w.AddFS(os.DirFS(string(f.cfg.Data))), w.Close(), os.WriteFile(path, archive.Bytes(), 0o644)))
}

func unpack(t *testing.T, path string) config.Config { return unpackWith(t, path, lasting) }

func unpackWith(t *testing.T, path, yaml string) config.Config {
	t.Helper()
	archive, err := zip.OpenReader(path)
	must(t, err)
	defer archive.Close()
	cfg := load(t, yaml)
	must(t, os.CopyFS(string(cfg.Data), archive))
	return cfg
}

func TestSavedDataFoldersStillWork(t *testing.T) {
	if *saveData != "" {
		save(t, filepath.Join("testdata", *saveData))
	}
	saved, _ := filepath.Glob("testdata/data-*.zip")
	if len(saved) == 0 {
		t.Fatal("no saved folder")
	}
	for _, path := range saved {
		startWith(t, unpack(t, path)).deliversSavedFiles(path)
	}
}

func (f *fixture) deliversSavedFiles(from string) {
	out := f.t.TempDir()
	f.await("maps-secret", xmb.FileSuccessfullySent) // the notification was saved too
	f.receiveSession(1, out)
	f.receiveSession(2, out)
	f.receiveAsUser("unit2-secret", out)
	for name, want := range savedFiles {
		if got, err := os.ReadFile(filepath.Join(out, name)); string(got) != want {
			f.t.Errorf("%s: %s holds %q, %v", from, name, got, err)
		}
	}
}

func TestSavedBearersAndReservationsStillWork(t *testing.T) {
	yaml, _, deleted := withCore(t, http.StatusNoContent)
	f := startWith(t, unpackWith(t, "testdata/data-3.zip", yaml))
	if b := f.console.Status("*").MB2.Bearers; len(b) != 1 || b[0].TMGI != "00000300F110" || b[0].Guaranteed != 2e6 || b[0].Address != "127.0.0.1:25000" {
		t.Errorf("the bearers are %+v", b)
	}
	select {
	case path := <-deleted:
		if !strings.HasSuffix(path, "/app-sessions/saved/delete") {
			t.Errorf("the PCF is asked for %s", path)
		}
	case <-time.After(defaultStall):
		t.Error("the reservation is not released")
	}
}

// receiveSession starts the one session of a service, and waits for a file from it.
func (f *fixture) receiveSession(service int, out string) {
	ctx, cancel := context.WithTimeout(f.t.Context(), defaultStall)
	defer cancel()
	client := f.xmb("maps-secret")
	sessions, err := client.Sessions(ctx, service)
	must(f.t, err)
	session, err := client.PatchSession(ctx, service, sessions[0].ID, xmb.Session{Start: 1})
	must(f.t, err)
	bundle, err := client.Announcement(ctx, session.Files.SAFileURL)
	must(f.t, err)
	r, err := receiver.New(receiver.Config{Dir: out, OnFile: func(receiver.Result) { cancel() }})
	must(f.t, err)
	defer r.Close()
	_, err = r.JoinAnnouncement(bundle)
	must(f.t, errors.Join(err, r.Run(ctx)))
}

func (f *fixture) receiveAsUser(token, out string) {
	ctx, cancel := context.WithTimeout(f.t.Context(), defaultStall)
	defer cancel()
	err := f.user(token).Listen(ctx, mcdata.ListenConfig{Dir: out, OnFile: func(file mcdata.ReceivedFile) {
		if cancel(); file.Err != nil {
			f.t.Error(file.Err)
		}
	}})
	if !errors.Is(err, context.Canceled) {
		must(f.t, err)
	}
}

func TestDataFromANewerReleaseIsRefused(t *testing.T) {
	for _, part := range []string{"bmsc", "mcdata"} {
		cfg := unpack(t, "testdata/data-1.zip")
		future := make([]string, 100)
		db, err := database.Open(t.Context(), fmt.Sprintf("%s/%s/%[2]s.db", cfg.Data, part), future)
		must(t, err)
		db.Close()
		if _, err := Start(t.Context(), cfg, Options{}); !errors.Is(err, database.ErrNewer) {
			t.Errorf("%s: %v", part, err)
		}
	}
}

func TestALostDatabaseCostsNoFile(t *testing.T) {
	for part, folder := range map[string]string{"bmsc": "spool", "mcdata": "files"} {
		cfg := unpack(t, "testdata/data-2.zip")
		db := fmt.Sprintf("%s/%s/%[2]s.db", cfg.Data, part)
		stored := func(folder string) int {
			list, _ := os.ReadDir(filepath.Join(string(cfg.Data), part, folder))
			return len(list)
		}
		want := stored(folder)
		for _, damage := range []func() error{func() error { return os.Truncate(db, 0) }, func() error { return os.Remove(db) }} {
			must(t, damage())
			for range 2 { // a refusal must not leave a database that the next start believes
				if _, err := Start(t.Context(), cfg, Options{}); !errors.Is(err, database.ErrLost) || want == 0 || stored(folder) != want {
					t.Fatalf("%s: %d of %d files are left: %v", part, stored(folder), want, err)
				}
			}
		}

		older := start(t, lasting)
		older.end()
		must(t, os.Rename(fmt.Sprintf("%s/%s/%[2]s.db", older.cfg.Data, part), db))
		f := startWith(t, cfg)
		if f.end(); stored("unclaimed") != want || !strings.Contains(f.logs.String(), "set aside") {
			t.Errorf("%s with an older database: %d of %d files are set aside", part, stored("unclaimed"), want)
		}
	}
}

func TestNotReadyOnceADatabaseIsRemoved(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("an open file cannot be removed")
	}
	for _, part := range []string{"bmsc", "mcdata"} {
		f := start(t, lasting)
		must(t, os.Remove(fmt.Sprintf("%s/%s/%[2]s.db", f.cfg.Data, part)))
		if status, body := f.do("GET", "/readyz", ""); status != http.StatusServiceUnavailable || !strings.Contains(body, "database") {
			t.Errorf("%s: %d %s", part, status, body)
		}
	}
}
