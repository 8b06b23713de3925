package database

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// ErrDeposed means that a server's term has ended.
var ErrDeposed = errors.New("this server is no longer the active one")

var (
	errLapsed   = errors.New("the database has not confirmed its lease in time")
	errReplaced = errors.New("another server has taken over, or the database has been set back")
	errResigned = errors.New("it has handed over")
)

// Term is one stretch of being the active server. What a server holds in memory is true
// only within the term in which it was read, so a term that has ended never resumes.
//
// A nil Term is that of a server with no standby: it is always held.
type Term struct {
	cluster   *Cluster
	number    int64
	life      context.Context //nolint:containedctx // the term itself
	cancel    context.CancelCauseFunc
	confirmed atomic.Pointer[time.Time] // when the last confirmed beat was sent
	workers   sync.WaitGroup
}

type termKey struct{}

// WithTerm makes the stores that are opened with the result use the shared database.
// It travels in a context so that it is no part of their servers' API.
func WithTerm(ctx context.Context, t *Term) context.Context {
	return context.WithValue(ctx, termKey{}, t)
}

// TermOf returns the term in ctx, or nil.
func TermOf(ctx context.Context) *Term {
	t, _ := ctx.Value(termKey{}).(*Term)
	return t
}

func (c *Cluster) begin(number int64, claimed time.Time) *Term {
	t := &Term{cluster: c, number: number}
	t.life, t.cancel = context.WithCancelCause(context.Background())
	t.confirmed.Store(&claimed)
	t.workers.Go(t.renew)
	t.workers.Go(t.expire)
	return t
}

// Held returns nil while no other server can have taken over, and [ErrDeposed] ever after.
// It reads only the clock, so ask just before each thing that only the active server may do.
func (t *Term) Held() error {
	if t == nil {
		return nil
	}
	if t.left() <= 0 {
		t.end(errLapsed)
	}
	if t.life.Err() == nil {
		return nil
	}
	return context.Cause(t.life)
}

// left reads the wall clock too, since the monotonic one stands still while a machine is suspended.
func (t *Term) left() time.Duration {
	now, confirmed := time.Now(), *t.confirmed.Load()
	return t.cluster.timing.hold - max(now.Sub(confirmed), now.Round(0).Sub(confirmed))
}

// Done is closed when the term ends.
func (t *Term) Done() <-chan struct{} {
	if t == nil {
		return nil
	}
	return t.life.Done()
}

// AfterEnd calls f in its own goroutine when the term ends, as [context.AfterFunc] does.
func (t *Term) AfterEnd(f func()) (stop func() bool) {
	if t == nil {
		return func() bool { return true }
	}
	return context.AfterFunc(t.life, f)
}

// Number rises with each term of any server.
func (t *Term) Number() int64 {
	if t == nil {
		return 0
	}
	return t.number
}

func (t *Term) end(why error) { t.cancel(fmt.Errorf("%w: %w", ErrDeposed, why)) }

// Resign ends the term, and lets a standby take over without waiting.
func (t *Term) Resign() {
	if t == nil {
		return
	}
	t.end(errResigned)
	t.workers.Wait()
	c := t.cluster
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_, _ = c.pool.ExecContext(ctx, `UPDATE lease SET holder = '' WHERE term = $1 AND holder = $2`, t.number, c.holder) // or else it lapses
}

func (t *Term) open(ctx context.Context, s *Schema) (*DB, error) {
	db := &DB{DB: t.cluster.openPool(t.life, s.namespace(), maxConnections), guard: fence{t}}
	if err := db.Transact(ctx, func(tx *sql.Tx) error { return s.prepare(ctx, tx) }); err != nil {
		return nil, errors.Join(t.cluster.named(err), db.Close())
	}
	return db, nil
}

// prepare brings the schema up to date in PostgreSQL, and turns the transaction to it.
func (s *Schema) prepare(ctx context.Context, tx *sql.Tx) error {
	if _, err := tx.ExecContext(ctx, `CREATE SCHEMA IF NOT EXISTS `+s.namespace()+`; SET LOCAL search_path = `+s.namespace()); err != nil {
		return err
	}
	migrations := make([]string, len(s.Migrations))
	for i, m := range s.Migrations {
		migrations[i] = strings.ReplaceAll(m, " TEXT", ` TEXT COLLATE "C"`) // in the order of its bytes, as in SQLite
	}
	return migrate(ctx, tx, migrations)
}

// fence lets a transaction commit only if no later term has begun. See Cluster.expel.
type fence struct{ term *Term }

func (f fence) check() error { return f.term.Held() }

func (f fence) begin(ctx context.Context, tx *sql.Tx) error {
	if _, err := tx.ExecContext(ctx, `SELECT pg_advisory_xact_lock_shared(`+writeLock+`)`); err != nil {
		return err
	}
	var ours bool
	err := tx.QueryRowContext(ctx, `SELECT term = $1 AND holder = $2 FROM flutecast.lease`, f.term.number, f.term.cluster.holder).Scan(&ours)
	if err != nil {
		return err
	}
	if !ours {
		f.term.end(errReplaced)
	}
	return f.check()
}

// commit ends the term if it fails, since the transaction may have been committed all the
// same. Only reading everything again, as the next term does, can tell.
func (f fence) commit(tx *sql.Tx) error {
	if err := f.check(); err != nil {
		return err
	}
	if err := tx.Commit(); err != nil {
		f.term.end(fmt.Errorf("the outcome of a commit is not known: %w", err))
		return f.check()
	}
	return nil
}
