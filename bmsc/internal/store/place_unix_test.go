//go:build unix

package store

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"testing"
)

func TestNothingIsAcknowledgedIntoAFileThatIsGone(t *testing.T) {
	for _, name := range []string{"db", "db-wal"} {
		dir := t.TempDir()
		s, err := Open(t.Context(), filepath.Join(dir, "db"), 0, slog.New(slog.DiscardHandler))
		ok(t, err)
		ok(t, os.Rename(filepath.Join(dir, name), filepath.Join(dir, "away")))
		if err := s.SetCounter("a", 1).Wait(); !errors.Is(err, ErrUnavailable) || s.Err() == nil {
			t.Errorf("without %s, a change ends in %v, and the health is %v", name, err, s.Err())
		}
		ok(t, os.Rename(filepath.Join(dir, "away"), filepath.Join(dir, name)))
		ok(t, s.SetCounter("a", 2).Wait())
		ok(t, s.Close())
	}
}
