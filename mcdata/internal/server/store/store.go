// Package store keeps the MCData server's durable state in SQL.
package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync/atomic"

	"example.com/flutecast/internal/database"
	"example.com/flutecast/mcdata/wire"
)

var schema = database.Define(database.Schema{Name: "mcdata", Folder: "files", Migrations: migrations, Bookkeeping: []string{"sequence"}, Files: storedFiles})

var migrations = []string{`
CREATE TABLE sequence (value BIGINT NOT NULL);
INSERT INTO sequence VALUES (0);

CREATE TABLE files (
	id TEXT PRIMARY KEY, owner TEXT NOT NULL, name TEXT NOT NULL, type TEXT NOT NULL,
	size BIGINT NOT NULL, sha256 TEXT NOT NULL, expires BIGINT NOT NULL);

CREATE TABLE transactions (
	id TEXT PRIMARY KEY, seq BIGINT NOT NULL, sender TEXT NOT NULL, group_id TEXT NOT NULL,
	conversation TEXT NOT NULL, file_id TEXT NOT NULL, digest TEXT NOT NULL,
	request TEXT NOT NULL, receipt TEXT NOT NULL, created BIGINT NOT NULL,
	expires BIGINT, flush_at BIGINT);
CREATE INDEX transactions_seq ON transactions (seq);
CREATE INDEX transactions_file ON transactions (file_id);
CREATE INDEX transactions_created ON transactions (created);
CREATE INDEX transactions_expires ON transactions (expires) WHERE expires IS NOT NULL;
CREATE INDEX transactions_current ON transactions (sender) WHERE expires IS NOT NULL;
CREATE INDEX transactions_flush ON transactions (flush_at) WHERE flush_at IS NOT NULL;

CREATE TABLE deliveries (
	transaction_id TEXT NOT NULL, user_id TEXT NOT NULL, seq BIGINT NOT NULL,
	status TEXT NOT NULL, via TEXT NOT NULL DEFAULT '', reason TEXT NOT NULL DEFAULT '',
	updated BIGINT NOT NULL, is_open INTEGER NOT NULL, unsent INTEGER NOT NULL DEFAULT 0,
	PRIMARY KEY (transaction_id, user_id));
CREATE INDEX deliveries_open ON deliveries (user_id, seq) WHERE is_open = 1;

CREATE TABLE events (
	user_id TEXT NOT NULL, seq BIGINT NOT NULL, body TEXT NOT NULL, created BIGINT NOT NULL,
	PRIMARY KEY (user_id, seq));

CREATE TABLE affiliations (
	group_id TEXT NOT NULL, user_id TEXT NOT NULL, affiliated INTEGER NOT NULL,
	PRIMARY KEY (group_id, user_id));

CREATE TABLE aliases (
	alias TEXT NOT NULL, user_id TEXT NOT NULL, seq BIGINT NOT NULL, PRIMARY KEY (alias, user_id));

CREATE TABLE emergencies (
	kind TEXT NOT NULL, subject TEXT NOT NULL, initiator TEXT NOT NULL, PRIMARY KEY (kind, subject));

CREATE TABLE outbox (
	seq BIGINT PRIMARY KEY, partner TEXT NOT NULL, body TEXT NOT NULL, expires BIGINT NOT NULL);

CREATE TABLE mbms_services (id BIGINT PRIMARY KEY, service_id TEXT NOT NULL);
`, `
CREATE TABLE policy_sessions (id TEXT PRIMARY KEY, interface TEXT NOT NULL, peer TEXT NOT NULL, created BIGINT NOT NULL);
`, `
ALTER TABLE transactions ADD COLUMN urgency INTEGER NOT NULL DEFAULT 0;
UPDATE transactions SET urgency = 1 WHERE request LIKE '%"imminent-peril":true%';
UPDATE transactions SET urgency = 2 WHERE request LIKE '%"emergency":true%';

ALTER TABLE deliveries ADD COLUMN declined INTEGER NOT NULL DEFAULT 0;

ALTER TABLE outbox ADD COLUMN transaction_id TEXT;
ALTER TABLE outbox ADD COLUMN lane INTEGER NOT NULL DEFAULT 0;
ALTER TABLE outbox ADD COLUMN priority INTEGER NOT NULL DEFAULT 0;
ALTER TABLE outbox ADD COLUMN due BIGINT NOT NULL DEFAULT 0;
UPDATE outbox SET lane = 4 WHERE body LIKE '%"emergency":true%';
CREATE INDEX outbox_order ON outbox (partner, lane, priority DESC, seq);
CREATE INDEX outbox_transaction ON outbox (transaction_id, seq);
`}

// maxBatch bounds how many writes share one commit.
const maxBatch = 256

// ErrClosed is returned by Write after Close.
var ErrClosed = errors.New("the MCData server is shutting down")

type querier interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

// Reader has the queries, which work inside and outside a write.
type Reader struct{ q querier }

// Store runs writes one after another, and commits those that are waiting
// together: thousands of reports then cost a few syncs.
type Store struct {
	Reader
	db      *database.DB
	seq     int64       // owned by the writer
	failing atomic.Bool // a commit has met a fault that may pass
	writes  chan *write
	urgent  chan *write
	stop    chan struct{}
	done    chan struct{}
}

type write struct {
	apply  func(*Tx) error
	tx     Tx
	err    error
	result chan error
}

// Tx is one atomic write.
type Tx struct {
	Reader
	store *Store
	after []func()
}

// Open opens or creates the database: the shared one if ctx has a term, or else that at path.
// It returns the last sequence number used.
func Open(ctx context.Context, path string) (*Store, int64, error) {
	db, err := schema.Open(ctx, path)
	if err != nil {
		return nil, 0, err
	}
	s := &Store{Reader: Reader{db}, db: db, writes: make(chan *write), urgent: make(chan *write), stop: make(chan struct{}), done: make(chan struct{})}
	if err := db.QueryRowContext(ctx, `SELECT value FROM sequence`).Scan(&s.seq); err != nil {
		return nil, 0, errors.Join(err, db.Close())
	}
	last := s.seq
	go s.run()
	return s, last, nil
}

// Close waits for the commit in progress.
func (s *Store) Close() error {
	close(s.stop)
	<-s.done
	return s.db.Close()
}

// Write applies a change, wholly or not at all, and returns once it is durable.
// Other writes wait while apply runs.
func (s *Store) Write(ctx context.Context, apply func(*Tx) error) error {
	return s.WriteAs(ctx, wire.Normal, apply)
}

// WriteAs is Write for work of a given rank. An urgent write joins the next
// commit, however many others are waiting.
func (s *Store) WriteAs(ctx context.Context, u wire.Urgency, apply func(*Tx) error) error {
	w, queue := &write{apply: apply, result: make(chan error, 1)}, s.writes
	if u > wire.Normal {
		queue = s.urgent
	}
	select {
	case queue <- w:
		return <-w.result
	case <-ctx.Done():
		return ctx.Err()
	case <-s.stop:
		return ErrClosed
	}
}

// Err returns why nothing can be stored at present. After a failed write it tries one of its own.
func (s *Store) Err() error {
	if s.failing.Swap(false) {
		if err := s.Write(context.Background(), func(tx *Tx) error { tx.Next(); return nil }); err != nil {
			return err
		}
	}
	return s.db.Check()
}

// Next returns a number above all earlier ones. It orders events.
func (tx *Tx) Next() int64 {
	tx.store.seq++
	return tx.store.seq
}

// After runs f once the write is durable, in the order of writes. It must not block.
func (tx *Tx) After(f func()) { tx.after = append(tx.after, f) }

func (s *Store) run() {
	defer close(s.done)
	for {
		var first *write
		select {
		case first = <-s.urgent:
		case first = <-s.writes:
		case <-s.stop:
			return
		}
		batch := gather(gather([]*write{first}, s.urgent), s.writes)
		failure := s.commit(batch)
		if database.Passing(failure) {
			s.failing.Store(true)
		}
		for _, w := range batch {
			w.finish(failure)
		}
	}
}

func (w *write) finish(failure error) {
	if failure != nil {
		w.err = fmt.Errorf("writing the MCData database: %w", failure)
	}
	if w.err == nil {
		for _, f := range w.tx.after {
			f()
		}
	}
	w.result <- w.err
}

func gather(batch []*write, queue <-chan *write) []*write {
	for len(batch) < maxBatch {
		select {
		case w := <-queue:
			batch = append(batch, w)
		default:
			return batch
		}
	}
	return batch
}

func (s *Store) commit(batch []*write) error {
	ctx := context.Background()
	return s.db.Transact(ctx, func(tx *sql.Tx) error {
		before := s.seq
		for _, w := range batch {
			if _, err := tx.ExecContext(ctx, `SAVEPOINT one`); err != nil {
				return err
			}
			w.tx = Tx{Reader: Reader{tx}, store: s}
			end := `RELEASE one`
			if w.err = w.apply(&w.tx); w.err != nil {
				end = `ROLLBACK TO one; RELEASE one`
			}
			if _, err := tx.ExecContext(ctx, end); err != nil {
				return errors.Join(w.err, err)
			}
		}
		if s.seq == before {
			return nil
		}
		_, err := tx.ExecContext(ctx, `UPDATE sequence SET value = $1`, s.seq)
		return err
	})
}

// Statements are short, and a write must not be cut off halfway by its
// caller's context, so none takes one.
func (tx *Tx) exec(query string, args ...any) error {
	_, err := tx.q.ExecContext(context.Background(), query, args...)
	return err
}

// list runs a query and scans each row with scan.
func list[T any](r Reader, scan func(*sql.Rows, *T) error, query string, args ...any) ([]T, error) {
	rows, err := r.q.QueryContext(context.Background(), query, args...)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	var items []T
	for rows.Next() {
		var item T
		if err := scan(rows, &item); err != nil {
			return nil, err
		}
		items = append(items, item)
	}
	return items, rows.Err()
}

func column[T any](rows *sql.Rows, into *T) error { return rows.Scan(into) }

// first returns nil if there is no item.
func first[T any](items []T, err error) (*T, error) {
	if len(items) == 0 {
		return nil, err
	}
	return &items[0], err
}

func flag(b bool) int {
	if b {
		return 1
	}
	return 0
}
