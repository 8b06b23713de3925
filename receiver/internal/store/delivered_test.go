package store

import (
	"log/slog"
	"os"
	"testing"

	"example.com/flutecast/internal/listing"
	"example.com/flutecast/receiver/internal/folder"
	"example.com/flutecast/receiver/internal/loop"
)

type oneRun struct{ Sender }

func (oneRun) Run() string { return "one" }

type series struct {
	Sender
	name      string
	resumable bool
}

func (s series) Run() string     { return s.name }
func (s series) Resumable() bool { return s.resumable }

func TestADeliveryIsNoNewsAfterATakeover(t *testing.T) {
	s, err := Open(Config{Dir: t.TempDir(), Logger: slog.New(slog.DiscardHandler)}, loop.New())
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	for i, c := range []struct {
		sender series
		told   bool
	}{
		{series{name: "one", resumable: true}, false},
		{series{name: "one", resumable: true}, true},
		{series{name: "two", resumable: true}, false},
		{series{name: "three"}, false},
		{series{name: "three"}, false},
	} {
		session, d := s.Begin(c.sender, 1), &Description{}
		if told := session.confirm(d, session.tag(d)); told != c.told {
			t.Errorf("session %d: told %t", i, told)
		}
		session.End()
	}
}

func TestACopyOfTheFolderHasNoReceipts(t *testing.T) {
	tagIn := func(dir string) folder.Tag {
		s, err := Open(Config{Dir: dir, Logger: slog.New(slog.DiscardHandler)}, loop.New())
		if err != nil {
			t.Fatal(err)
		}
		defer s.Close()
		return s.Begin(oneRun{}, 1).tag(&Description{})
	}
	original, copied := t.TempDir(), t.TempDir()
	tag := tagIn(original)
	if err := os.CopyFS(copied, os.DirFS(original)); err != nil {
		t.Fatal(err)
	}
	if again, other := tagIn(original), tagIn(copied); again != tag || other == tag {
		t.Errorf("a transmission's tag is %v, after a restart %v, and in a copy %v", tag, again, other)
	}
}

func TestALaterTransferOvertakesAListing(t *testing.T) {
	s := &Store{transfers: map[*Transfer]struct{}{}}
	first, second := s.Begin(oneRun{}, 1), s.Begin(oneRun{}, 2)
	l := &listing.Listing{Entries: []listing.Entry{{Path: "tree"}}}
	first.Claim(&Description{Path: "tree/a"})
	if second.Claim(&Description{Path: "other/a"}); first.overtaken(l) {
		t.Error("a transfer into another folder has overtaken it")
	}
	if second.Claim(&Description{Path: "tree/b"}); !first.overtaken(l) || second.overtaken(l) {
		t.Error("only the first should be overtaken")
	}
	if first.Restart(); first.overtaken(l) {
		t.Error("a new run is the latest")
	}
}
