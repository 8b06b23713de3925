package store

import (
	"errors"
	"log/slog"
	"testing"
	"time"

	"example.com/flutecast/receiver/internal/folder"
	"example.com/flutecast/receiver/internal/loop"
)

func TestTheOldestWorkMakesRoomOnlyIfThatHelps(t *testing.T) {
	s, err := Open(Config{Dir: t.TempDir(), Logger: slog.New(slog.DiscardHandler)}, loop.New())
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	if s.folder.Free() < 0 {
		t.Skip("this system does not tell the free space")
	}
	const vast = 1 << 55
	for i, name := range []string{"old-1", "new-1"} {
		if err := s.Work().WriteFile(name+".data", nil, 0o666); err != nil {
			t.Fatal(err)
		}
		s.keep(leftover{name, folder.Leftover{Bytes: vast, Changed: time.Unix(int64(i), 0)}})
	}
	there := func(name string) bool { _, err := s.Work().Stat(name + ".data"); return err == nil }
	d := &Description{Path: "a"}
	d.File.OTI.TransferLength = 3 * vast
	if _, err := s.BeginWork(d, "a-1"); !errors.Is(err, ErrNoSpace) || !there("old-1") {
		t.Errorf("a file that can never fit gave %v", err)
	}
	d.File.OTI.TransferLength = vast
	if _, err := s.BeginWork(d, "a-1"); err != nil || there("old-1") || !there("new-1") {
		t.Errorf("got %v; the older is there: %v, and the newer: %v", err, there("old-1"), there("new-1"))
	}
}
