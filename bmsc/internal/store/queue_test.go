package store

import (
	"errors"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/internal/database"
	"example.com/flutecast/xmb"
)

func TestAFullDiskFailsAwaitedChangesAndKeepsTheOthers(t *testing.T) {
	kept := defaultBounds
	kept.postponed = 2
	s := open(t, t.Context(), kept)
	s.db.SetMaxOpenConns(1) // the limit on pages is a connection's
	limit := func(pages string) {
		_, err := s.db.Exec(`PRAGMA max_page_count = ` + pages)
		ok(t, err)
	}
	s.PutService(Service{ID: 1})
	ok(t, s.AddSession(Session{ID: 1, Service: 1}).Wait())

	limit("1")
	large := strings.Repeat("x", 20_000)
	for round := range 5 {
		s.PutFile(1, File{Location: "a", ContentType: large, RoundsDone: round})
		s.Notify("p", 1, xmb.Notification{})
	}
	if err := s.PutService(Service{ID: 2}).Wait(); !errors.Is(err, ErrUnavailable) || !database.Full(err) || !database.Full(s.Err()) {
		t.Fatalf("got %v, and the store says %v", err, s.Err())
	}

	limit("100000")
	list, err := s.Notifications(t.Context(), "p", xmb.Query{Limit: 10, Wait: time.Minute}) // with no other change to prompt it
	if ok(t, err); len(list) != 2 || list[1].ID != "5" {
		t.Errorf("the newest two notifications should be left: %v", list)
	}
	ok(t, s.Flush())
	state, err := s.Load(t.Context())
	if ok(t, err); len(state.Services) != 1 || len(state.Files[1]) != 1 || state.Files[1][0].RoundsDone != 4 || s.Err() != nil {
		t.Errorf("%d services, %d files; the store says %v", len(state.Services), len(state.Files[1]), s.Err())
	}
}
