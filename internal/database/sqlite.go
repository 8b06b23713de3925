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

// SQLite's defaults.
const (
	pageSize = 4096
	logPages = 1000
)

// Open opens or creates the SQLite database at path and brings its schema up to date.
func Open(ctx context.Context, path string, migrations []string) (*DB, error) {
	pool, err := connect(path)
	if err != nil {
		return nil, fmt.Errorf("database %s: %w", path, err)
	}
	db := &DB{DB: pool, guard: watch(path)}
	if err := db.Transact(ctx, func(tx *sql.Tx) error { return migrate(ctx, tx, migrations) }); err != nil {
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
