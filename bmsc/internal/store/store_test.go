package store

import (
	"context"
	"crypto/rand"
	"log/slog"
	"path/filepath"
	"reflect"
	"testing"

	"example.com/flutecast/internal/database/databasetest"
	"example.com/flutecast/xmb"
)

func TestStore(t *testing.T) {
	databasetest.Suite{
		"AForgottenChannelDoesNotGoBack":          testAForgottenChannelDoesNotGoBack,
		"OnlyAChannelsSenderMovesItsNumbering":    testOnlyAChannelsSenderMovesItsNumbering,
		"EachProviderKeepsItsNewestNotifications": testEachProviderKeepsItsNewestNotifications,
		"EachSessionKeepsItsNewestReports":        testEachSessionKeepsItsNewestReports,
		"AllIsThereAfterARestart":                 testAllIsThereAfterARestart,
		"OnlyTheChangeAtFaultFails":               testOnlyTheChangeAtFaultFails,
	}.Run(t)
}

func open(t *testing.T, ctx context.Context, kept bounds) *Store {
	t.Helper()
	s := openAt(t, ctx, filepath.Join(t.TempDir(), "db"))
	s.kept = kept
	return s
}

func openAt(t *testing.T, ctx context.Context, path string) *Store {
	t.Helper()
	s, err := Open(ctx, path, 0, slog.New(slog.DiscardHandler))
	ok(t, err)
	t.Cleanup(func() { ok(t, s.Close()) })
	return s
}

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func same(t *testing.T, what string, got, want any) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s: got %+v, want %+v", what, got, want)
	}
}

func testAllIsThereAfterARestart(t *testing.T, ctx context.Context) {
	const report = "<\x00?\x00caf\xe9 \U0010FE41" // not UTF-8, as a device may send it
	long := "http://host/"
	for len(long) < 2048-26 { // as long as a location may be, and nothing that compresses
		long += rand.Text()
	}
	path := filepath.Join(t.TempDir(), "db")
	s := openAt(t, ctx, path)
	for id := 1; id <= 2; id++ {
		s.PutService(Service{ID: id})
		s.AddSession(Session{ID: id, Service: id})
		s.PutFile(id, File{Location: long, Blob: "replaced"})
		s.PutFile(id, File{Location: long, Blob: "kept", TOI: 7})
	}
	s.PutFile(1, File{Location: "deleted", Blob: "deleted"})
	s.DeleteFile(1, "deleted")
	s.DeleteService(2)
	s.SetWebhookCursor(1, 9)
	s.UpdateSession(Session{ID: 1, Service: 1, Version: 3})
	s.Next("session")
	s.Notify("p", 1, xmb.Notification{})
	s.AddReport(1, 1, []byte(report), true)
	s.PutPeers(map[string]*Peer{"kept": {Realm: "r"}, "gone": {}})
	s.PutPeers(map[string]*Peer{"gone": nil})
	next := Numbering{TOI: 1 << 40, Instance: 1<<32 - 1}
	ok(t, s.SetNumbering(1, "a", next, true))
	ok(t, s.Close())

	s = openAt(t, ctx, path)
	state, err := s.Load(ctx)
	ok(t, err)
	same(t, "state", state, State{
		Services: []Service{{ID: 1, WebhookCursor: 9}},
		Sessions: []Session{{ID: 1, Service: 1, Version: 3, Numbering: next}},
		Files:    map[int][]File{1: {{Location: long, Blob: "kept", TOI: 7}}},
	})
	blobs, err := s.Blobs(ctx)
	ok(t, err)
	same(t, "blobs", blobs, map[string]bool{"kept": true})
	peers, err := s.Peers(ctx)
	ok(t, err)
	same(t, "peers", peers, map[string]*Peer{"kept": {Realm: "r"}})
	reports, err := s.Reports(ctx, xmb.Query{Service: 1, Limit: 10, Newest: true})
	if ok(t, err); len(reports) != 1 || reports[0].Body != report {
		t.Errorf("reports: %+v", reports)
	}
	inherited, _ := s.TakeChannel(3, "a")
	same(t, "numbering", inherited, next)
	same(t, "counters", []int64{s.Next("session"), s.LastNotification()}, []int64{2, 1})
}

func testOnlyTheChangeAtFaultFails(t *testing.T, ctx context.Context) {
	s := open(t, ctx, defaultBounds)
	s.mu.Lock() // so that they share a transaction
	var commits []*Commit
	for _, st := range []statement{s.setCounter("a", 1), stmt(`INSERT INTO sessions (id, service, document) VALUES (1, 404, '')`), s.setCounter("b", 1)} {
		commits = append(commits, s.enqueue(&Commit{statements: []statement{st}}))
	}
	s.mu.Unlock()
	for i, c := range commits {
		if err := c.Wait(); (err != nil) != (i == 1) {
			t.Errorf("change %d: %v", i, err)
		}
	}
	ok(t, s.Err())
}
