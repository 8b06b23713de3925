//go:build unix

package store

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"example.com/flutecast/internal/database"
)

func TestNothingIsAcknowledgedIntoAFileThatIsGone(t *testing.T) {
	for _, name := range []string{"db", "db-wal"} {
		dir := t.TempDir()
		s, _, err := Open(t.Context(), filepath.Join(dir, "db"))
		if err = errors.Join(err, os.Remove(filepath.Join(dir, name))); err != nil {
			t.Fatal(err)
		}
		if err := s.Write(t.Context(), func(tx *Tx) error { tx.Next(); return nil }); !errors.Is(err, database.ErrDisplaced) || s.Err() == nil {
			t.Errorf("without %s, a write ends in %v", name, err)
		}
		s.Close()
	}
}
