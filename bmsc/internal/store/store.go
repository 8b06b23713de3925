// Package store keeps the BM-SC's state in SQL.
//
// All changes pass through one queue and are committed in its order, many to a
// transaction. A caller that must not acknowledge before the disk has the change
// waits for its [Commit]; the others go on at once. While the disk is full, the
// first kind of change fails, and the second stays in the queue.
package store

import (
	"context"
	"database/sql"
	"errors"
	"log/slog"
	"sync"

	"example.com/flutecast/internal/database"
)

var schema = database.Define(database.Schema{Name: "bmsc", Folder: "spool", Migrations: migrations, Bookkeeping: []string{"counters"}, Files: storedFiles})

// The documents are JSON. Their fields may be added to, but not renamed.
var migrations = []string{`
CREATE TABLE counters (name TEXT PRIMARY KEY, value BIGINT NOT NULL);
CREATE TABLE services (
	id BIGINT PRIMARY KEY, document TEXT NOT NULL, webhook_cursor BIGINT NOT NULL DEFAULT 0);
CREATE TABLE sessions (
	id BIGINT PRIMARY KEY, service BIGINT NOT NULL REFERENCES services ON DELETE CASCADE, document TEXT NOT NULL,
	next_toi BIGINT NOT NULL DEFAULT 0, next_instance BIGINT NOT NULL DEFAULT 0);
CREATE INDEX sessions_by_service ON sessions (service);
CREATE TABLE files (
	session BIGINT NOT NULL REFERENCES sessions ON DELETE CASCADE, location TEXT NOT NULL, document TEXT NOT NULL,
	PRIMARY KEY (session, location));
CREATE TABLE reports (
	id BIGINT PRIMARY KEY, service BIGINT NOT NULL, session BIGINT NOT NULL REFERENCES sessions ON DELETE CASCADE,
	received BIGINT NOT NULL, size BIGINT NOT NULL, body TEXT NOT NULL);
CREATE INDEX reports_by_session ON reports (session, id);
CREATE INDEX reports_by_service ON reports (service, id);
CREATE TABLE notifications (
	id BIGINT PRIMARY KEY, provider TEXT NOT NULL, service BIGINT NOT NULL, document TEXT NOT NULL);
CREATE INDEX notifications_by_provider ON notifications (provider, id);
CREATE INDEX notifications_by_service ON notifications (service, id);
`, `
CREATE TABLE channels (
	name TEXT PRIMARY KEY, session BIGINT NOT NULL, next_toi BIGINT NOT NULL, next_instance BIGINT NOT NULL, used BIGINT NOT NULL);
`, `
CREATE TABLE mb2_peers (host TEXT PRIMARY KEY, document TEXT NOT NULL);
`}

// ErrClosed is the outcome of a change that came after Close.
var ErrClosed = errors.New("the BM-SC is shutting down")

// ErrUnavailable is the outcome of a change that may succeed later.
var ErrUnavailable = errors.New("the BM-SC cannot store its state at present")

// Store is safe for concurrent use.
type Store struct {
	db      *database.DB
	log     *slog.Logger
	work    chan struct{}
	stopped chan struct{}
	kept    bounds

	mu       sync.Mutex
	queue    []*Commit
	fault    error // that stopped the last commit, if it may pass
	closed   bool
	counters map[string]int64
	channels map[string]channel
	notified map[string]int // by provider, since Open
	watchers map[topic]chan struct{}
}

// Open opens or creates the database: the shared one if ctx has a term, or else that at path.
// If history is not 0, it takes the place of the default number of notifications kept for a
// provider, and of reports for a session.
func Open(ctx context.Context, path string, history int, log *slog.Logger) (*Store, error) {
	db, err := schema.Open(ctx, path)
	if err != nil {
		return nil, err
	}
	s := &Store{
		db: db, log: log, work: make(chan struct{}, 1), stopped: make(chan struct{}), kept: defaultBounds,
		counters: map[string]int64{}, channels: map[string]channel{}, notified: map[string]int{}, watchers: map[topic]chan struct{}{},
	}
	if history != 0 {
		s.kept.notifications, s.kept.reports, s.kept.pruneEvery = history, history, min(history/10+2, s.kept.pruneEvery)
	}
	err = each(ctx, s.db, stmt(`SELECT name, value FROM counters`), func(rows *sql.Rows) error {
		var name string
		var value int64
		err := rows.Scan(&name, &value)
		s.counters[name] = value
		return err
	})
	if err := errors.Join(err, s.loadChannels(ctx)); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	go s.run()
	return s, nil
}

// Close commits what is queued.
func (s *Store) Close() error {
	s.mu.Lock()
	s.closed = true
	s.signal()
	s.mu.Unlock()
	<-s.stopped
	return s.db.Close()
}

// Counter returns a stored number, 0 at first.
func (s *Store) Counter(name string) int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.counters[name]
}

// SetCounter stores a number.
func (s *Store) SetCounter(name string, value int64) *Commit {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.enqueue(&Commit{subject: name, statements: []statement{s.setCounter(name, value)}})
}

// Next raises a counter by one. The new value is on disk no later than any change made after.
func (s *Store) Next(name string) int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.enqueue(&Commit{subject: name, statements: []statement{s.setCounter(name, s.counters[name]+1)}})
	return s.counters[name]
}

func (s *Store) setCounter(name string, value int64) statement {
	s.counters[name] = value
	return stmt(`INSERT INTO counters VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = excluded.value`, name, value)
}

func each(ctx context.Context, db *database.DB, query statement, scan func(*sql.Rows) error) error {
	rows, err := db.QueryContext(ctx, query.sql, query.args...)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		if err := scan(rows); err != nil {
			return err
		}
	}
	return rows.Err()
}
