package database

import (
	"database/sql"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"
)

var schema = []string{
	`CREATE TABLE counter (n INTEGER); INSERT INTO counter VALUES (0)`,
	`ALTER TABLE counter ADD COLUMN name TEXT`,
}

func open(t *testing.T, path string, migrations []string) *DB {
	t.Helper()
	db, err := Open(t.Context(), path, migrations)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { db.Close() })
	return db
}

func TestUpgradeKeepsRowsAndDowngradeIsRefused(t *testing.T) {
	path := filepath.Join(t.TempDir(), "a b#%20é", "state.db")
	open(t, path, schema[:1]).Close()
	if _, err := Open(t.Context(), path, []string{schema[0], schema[1], "NOT SQL"}); err == nil || !strings.Contains(err.Error(), "migration 3") {
		t.Fatalf("broken migration: %v", err)
	}
	db := open(t, path, schema)
	var got string
	err := db.QueryRow(`UPDATE counter SET name = $2 WHERE n = $1 RETURNING name`, 0, "kept").Scan(&got)
	if err != nil || got != "kept" {
		t.Fatalf("got %q, %v", got, err)
	}
	if _, err := Open(t.Context(), path, schema[:1]); !errors.Is(err, ErrNewer) {
		t.Fatalf("older program: %v", err)
	}
	if _, err := os.Stat(path + "-wal"); err != nil {
		t.Fatalf("the log is not beside the named file: %v", err)
	}
}

func TestConcurrentTransactionsLoseNothing(t *testing.T) {
	db := open(t, filepath.Join(t.TempDir(), "state.db"), schema)
	var group errgroup.Group
	for range 20 {
		group.Go(func() error {
			return db.Transact(t.Context(), func(tx *sql.Tx) error {
				var n int
				if err := tx.QueryRow(`SELECT n FROM counter`).Scan(&n); err != nil {
					return err
				}
				_, err := tx.Exec(`UPDATE counter SET n = $1`, n+1)
				return err
			})
		})
	}
	if err := group.Wait(); err != nil {
		t.Fatal(err)
	}
	var n, synchronous int
	err := db.QueryRow(`SELECT n, synchronous FROM counter, pragma_synchronous`).Scan(&n, &synchronous)
	if err != nil || n != 20 || synchronous != 2 {
		t.Fatalf("n = %d, synchronous = %d, %v", n, synchronous, err)
	}
}

func TestForeignFileIsLeftAlone(t *testing.T) {
	path := filepath.Join(t.TempDir(), "state.db")
	text := strings.Repeat("someone's notes\n", 100)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	_, err := Open(t.Context(), path, schema)
	if after, _ := os.ReadFile(path); err == nil || string(after) != text {
		t.Fatalf("error %v, file changed: %v", err, string(after) != text)
	}
}
