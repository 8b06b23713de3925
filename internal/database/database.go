// Package database opens the SQLite files that hold a server's state.
package database

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	_ "modernc.org/sqlite" // the driver

	"example.com/flutecast/internal/disk"
)

// ErrNewer means that a later release wrote the file.
var ErrNewer = errors.New("written by a newer version of Flutecast")

const (
	maxConnections = 8

	// SQLite's defaults.
	pageSize = 4096
	logPages = 1000
)

// Open opens or creates the database at path and brings its schema up to date.
// Migration i leads to version i+1; a released one must never change.
//
// A commit is on disk when it returns, and foreign keys are enforced. A
// transaction takes the write lock when it begins, unless it is read-only. The
// pool is small: do not start a query while holding the rows of another.
func Open(ctx context.Context, path string, migrations []string) (*sql.DB, error) {
	db, err := connect(path)
	if err != nil {
		return nil, fmt.Errorf("database %s: %w", path, err)
	}
	if err := migrate(ctx, db, migrations); err != nil {
		return nil, errors.Join(openError(path, err), db.Close())
	}
	return db, nil
}

func connect(path string) (*sql.DB, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	if err := createPrivate(path); err != nil {
		return nil, err
	}
	options := url.Values{
		"_txlock": {"immediate"},
		"_pragma": {
			"busy_timeout(30000)", "journal_mode(WAL)", "synchronous(FULL)", "foreign_keys(ON)", "journal_size_limit(4194304)",
			"fullfsync(ON)", // on macOS, a plain fsync leaves the data in the drive's cache
		},
	}
	if headroom := disk.Headroom(filepath.Dir(path)); headroom > 0 {
		// On a small disk, the log must start over before it has used up the room left for it.
		options.Add("_pragma", fmt.Sprintf("wal_autocheckpoint(%d)", min(max(headroom/4/pageSize, 1), logPages)))
	}
	dsn := url.URL{Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(path), "/"), RawQuery: options.Encode()}
	db, err := sql.Open("sqlite", dsn.String())
	if err != nil {
		return nil, err
	}
	db.SetMaxOpenConns(maxConnections)
	// Connections stay open. To open the first again would take descriptors and
	// room on the disk, even to read.
	db.SetMaxIdleConns(maxConnections)
	return db, nil
}

// createPrivate makes the file before SQLite can, which would let every user
// read it. An existing file is left unopened: closing it would drop the POSIX
// locks that this process holds on it.
func createPrivate(path string) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	f, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)
	if errors.Is(err, os.ErrExist) {
		return nil
	}
	if err != nil {
		return err
	}
	return f.Close()
}

// migrate uses one transaction, so a failed upgrade leaves the old schema whole.
func migrate(ctx context.Context, db *sql.DB, migrations []string) error {
	return Transact(ctx, db, func(tx *sql.Tx) error {
		if _, err := tx.ExecContext(ctx, `CREATE TABLE IF NOT EXISTS schema_migrations (version INTEGER PRIMARY KEY)`); err != nil {
			return err
		}
		var version int
		if err := tx.QueryRowContext(ctx, `SELECT COALESCE(MAX(version), 0) FROM schema_migrations`).Scan(&version); err != nil {
			return err
		}
		if version > len(migrations) {
			return fmt.Errorf("%w: its schema is version %d, and this one reads up to %d", ErrNewer, version, len(migrations))
		}
		for ; version < len(migrations); version++ {
			if _, err := tx.ExecContext(ctx, migrations[version]); err != nil {
				return fmt.Errorf("migration %d: %w", version+1, err)
			}
			if _, err := tx.ExecContext(ctx, `INSERT INTO schema_migrations (version) VALUES ($1)`, version+1); err != nil {
				return err
			}
		}
		return nil
	})
}

// Transact runs work in a transaction, and commits it if work returns nil.
func Transact(ctx context.Context, db *sql.DB, work func(*sql.Tx) error) error {
	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }() // does nothing after a commit
	if err := work(tx); err != nil {
		return err
	}
	return tx.Commit()
}
