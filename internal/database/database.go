// Package database holds a server's state: in SQLite files, or in a PostgreSQL
// database that it shares with its standbys.
//
// A store writes its SQL once, in what the two have in common, and is always the only
// writer. With SQLite the lock on the folder sees to that, and with PostgreSQL a [Term].
package database

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
)

// ErrNewer means that a later release wrote the database.
var ErrNewer = errors.New("written by a newer version of Flutecast")

const maxConnections = 8

// Schema describes the tables of one store.
type Schema struct {
	// Name is that of the store's folder in a data folder or a bucket, and of its SQLite file.
	Name string
	// Folder is where the store keeps its files, beside that file.
	Folder string
	// Migrations[i] leads to version i+1. A released one must never change. A table
	// must be created after those that it refers to.
	Migrations []string
	// Bookkeeping names the tables that have rows even if nobody has used the server.
	Bookkeeping []string
	// Files lists the stored files that the records name.
	Files func(context.Context, *DB) ([]File, error)
}

// File is a stored file, as its record describes it.
type File struct {
	Name        string // in the store's Folder
	Known       string // what its owner calls it
	Size        int64
	MD5, SHA256 []byte // one may be nil
}

var schemas []*Schema

// Define makes a store's schema known to the work that concerns all stores: checking
// their versions, and moving them. Call it while the package is initialised.
func Define(s Schema) *Schema {
	schemas = append(schemas, &s)
	slices.SortFunc(schemas, func(a, b *Schema) int { return strings.Compare(a.Name, b.Name) })
	return &s
}

// Schemas lists those that have been defined.
func Schemas() []*Schema { return schemas }

// PathIn returns the store's SQLite file in a server's data folder.
func (s *Schema) PathIn(dir string) string { return filepath.Join(dir, s.Name, s.Name+".db") }

// Open brings the schema up to date: in the shared database if ctx has a term, and
// otherwise in the SQLite file at path.
func (s *Schema) Open(ctx context.Context, path string) (*DB, error) {
	if term := TermOf(ctx); term != nil {
		return term.open(ctx, s)
	}
	return Open(ctx, path, s.Migrations)
}

// DB is an open database. Read through its methods, and write through Transact alone.
// The pool is small: do not start a query while holding the rows of another.
type DB struct {
	*sql.DB
	guard guard
}

// guard keeps a server from acknowledging what would not be there after a restart.
type guard interface {
	check() error
	begin(context.Context, *sql.Tx) error
	commit(*sql.Tx) error
}

// Check fails while it is plain that a commit would: with [ErrDisplaced] or [ErrDeposed].
func (db *DB) Check() error { return db.guard.check() }

// Transact runs work in a transaction, and commits it if work returns nil. The commit is
// then on disk. After an error nothing was committed, unless the term has ended.
func (db *DB) Transact(ctx context.Context, work func(*sql.Tx) error) error {
	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }() // does nothing after a commit
	if err := db.guard.begin(ctx, tx); err != nil {
		return err
	}
	if err := work(tx); err != nil {
		return err
	}
	return db.guard.commit(tx)
}

// migrate uses one transaction, so a failed upgrade leaves the old schema whole.
func migrate(ctx context.Context, tx *sql.Tx, migrations []string) error {
	if _, err := tx.ExecContext(ctx, `CREATE TABLE IF NOT EXISTS schema_migrations (version INTEGER PRIMARY KEY)`); err != nil {
		return err
	}
	var version int
	if err := tx.QueryRowContext(ctx, `SELECT COALESCE(MAX(version), 0) FROM schema_migrations`).Scan(&version); err != nil {
		return err
	}
	if err := checkVersion(version, len(migrations)); err != nil {
		return err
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
}

func checkVersion(found, known int) error {
	if found > known {
		return fmt.Errorf("%w: its schema is version %d, and this one reads up to %d", ErrNewer, found, known)
	}
	return nil
}
