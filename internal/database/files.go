package database

// A server keeps files in a folder, and their records in a database. This file
// is about the two disagreeing.

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"example.com/flutecast/internal/disk"
)

// ErrLost means that a database is missing or empty, although its files are there.
var ErrLost = errors.New("is missing or empty")

const keepUnclaimed = 7 * 24 * time.Hour

// CheckNotLost fails with [ErrLost] if the folder holds files, and Open would start
// their database afresh. It changes neither. In a term the folder is only a cache.
func CheckNotLost(ctx context.Context, path, folder string, log *slog.Logger) error {
	if TermOf(ctx) != nil {
		return nil
	}
	entries, err := os.ReadDir(folder)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if fresh, err := isFresh(ctx, path); !fresh {
		return err
	}
	files := slices.DeleteFunc(entries, func(e fs.DirEntry) bool { return e.IsDir() || !IsData(e.Name()) })
	if len(files) == 0 { // the folder may have been made beforehand, as a mount point
		log.Warn("the database is missing or empty, so whatever it held is gone; starting with a new one", "database", path)
		return nil
	}
	return fmt.Errorf("database %s %w, but %s holds %d files that it recorded: restore the database from a copy, or move that folder away to start with nothing; "+
		"if it is the cache of a server with standbys, give that server's database and storage",
		path, ErrLost, folder, len(files))
}

// IsData tells the name of a stored file from what else may lie in its folder.
func IsData(name string) bool { return name != disk.ProbeName && !strings.HasPrefix(name, ".") }

func isFresh(ctx context.Context, path string) (bool, error) {
	// SQLite would delete the log of an empty file, and that may be all that is left.
	if info, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) || err == nil && info.Size() == 0 {
		return true, nil
	}
	db, err := connect(path)
	if err != nil {
		return false, fmt.Errorf("database %s: %w", path, err)
	}
	defer db.Close()
	var tables int
	if err := db.QueryRowContext(ctx, `SELECT COUNT(*) FROM sqlite_schema`).Scan(&tables); err != nil {
		return false, openError(path, err)
	}
	return tables == 0, nil
}

// SetAside moves files that have no record into "unclaimed", beside their folder, and
// clears out what has lain there for a week. A crash leaves such files that nobody
// misses, but after an older database has been put back they are the only copies.
func SetAside(folder string, names []string, log *slog.Logger) error {
	aside, now := filepath.Join(filepath.Dir(folder), "unclaimed"), time.Now()
	old, _ := os.ReadDir(aside) // there is seldom one
	for _, entry := range old {
		if info, err := entry.Info(); err == nil && now.Sub(info.ModTime()) > keepUnclaimed {
			_ = os.Remove(filepath.Join(aside, entry.Name())) // the next start tries again
		}
	}
	if len(names) == 0 {
		return nil
	}
	log.Warn("the database has no record of some stored files, as after a crash or with an older copy of it; they are set aside for a week",
		"files", len(names), "folder", aside)
	err := os.MkdirAll(aside, 0o700)
	for _, name := range names {
		to := filepath.Join(aside, name)
		if err == nil {
			err = errors.Join(os.Rename(filepath.Join(folder, name), to), os.Chtimes(to, now, now))
		}
	}
	return err
}

// ErrDisplaced means that a database's file is no longer the one at its path.
var ErrDisplaced = errors.New("has been removed or replaced")

// place is where a SQLite database was opened. An open database does not notice that
// its files are gone, and would store what it acknowledges into nothing.
type place struct {
	path   string
	opened fs.FileInfo
}

func watch(path string) place {
	opened, _ := os.Stat(path) // if this fails, so does every check
	return place{path, opened}
}

func (p place) check() error {
	if now, err := os.Stat(p.path); err != nil || !os.SameFile(p.opened, now) {
		return fmt.Errorf("%s %w", filepath.Base(p.path), ErrDisplaced)
	}
	return nil
}

// begin has nothing to do: the lock on the folder keeps other writers out.
func (place) begin(context.Context, *sql.Tx) error { return nil }

// commit checks the log too, which is sure to exist only during a transaction.
func (p place) commit(tx *sql.Tx) error {
	if err := p.check(); err != nil {
		return err
	}
	if _, err := os.Stat(p.path + "-wal"); errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s-wal %w; stop the server with SIGTERM, which saves what that held, and start it again", filepath.Base(p.path), ErrDisplaced)
	}
	return tx.Commit()
}
