package database

import (
	"context"
	"crypto/sha256"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// One INSERT takes this many rows, or about this many bytes.
const insertRows, insertBytes = 500, 4 << 20

// CheckEmpty fails if any store of the shared database holds what a user has given it.
func (t *Term) CheckEmpty(ctx context.Context) error {
	return t.transact(ctx, func(tx *sql.Tx) error {
		for _, s := range schemas {
			if err := s.prepare(ctx, tx); err != nil {
				return err
			}
			tables, err := names(ctx, tx, `SELECT tablename FROM pg_tables WHERE schemaname = current_schema() AND tablename <> 'schema_migrations' ORDER BY 1`)
			if err != nil {
				return err
			}
			for _, table := range slices.DeleteFunc(tables, func(table string) bool { return slices.Contains(s.Bookkeeping, table) }) {
				var used bool
				if err := tx.QueryRowContext(ctx, `SELECT EXISTS (SELECT FROM `+s.namespace()+`."`+table+`")`).Scan(&used); err != nil {
					return err
				} else if used {
					return fmt.Errorf("it already holds a server's state, as in the table %s.%s; if an earlier move has not put it there, name an empty database", s.namespace(), table)
				}
			}
		}
		return nil
	})
}

// Import copies a snapshot into a database that has passed CheckEmpty, and returns the number
// of records. It reads each table back, and commits all of them together only if they agree.
func (t *Term) Import(ctx context.Context, from *Snapshot) (records int, err error) {
	err = t.transact(ctx, func(tx *sql.Tx) error {
		// A large table is read for longer than a server's transaction may be idle.
		if _, err := tx.ExecContext(ctx, `SET LOCAL idle_in_transaction_session_timeout = '10min'`); err != nil {
			return err
		}
		for _, store := range from.Stores {
			if err := store.prepare(ctx, tx); err != nil {
				return err
			}
			tables, err := names(ctx, store.db, `SELECT name FROM sqlite_schema
				WHERE type = 'table' AND name <> 'schema_migrations' AND name NOT LIKE 'sqlite%' ORDER BY rowid`)
			if err != nil {
				return err
			}
			for _, table := range tables {
				n, err := copyTable(ctx, store.db, `"`+table+`"`, tx, store.namespace()+`."`+table+`"`)
				if records += n; err != nil {
					return fmt.Errorf("table %s.%s: %w", store.namespace(), table, err)
				}
			}
		}
		return nil
	})
	return records, err
}

func (t *Term) transact(ctx context.Context, work func(*sql.Tx) error) error {
	db := &DB{DB: t.cluster.openPool(t.life, "flutecast", 1), guard: fence{t}}
	defer db.Close()
	return t.cluster.named(db.Transact(ctx, work))
}

// copyTable relies on the same migrations having put the columns in the same order.
func copyTable(ctx context.Context, from *DB, source string, to *sql.Tx, table string) (int, error) {
	if _, err := to.ExecContext(ctx, `DELETE FROM `+table); err != nil { // its bookkeeping
		return 0, err
	}
	var written, read digest
	var rows []string
	var args []any
	size := 0
	flush := func() (err error) {
		if len(rows) > 0 {
			_, err = to.ExecContext(ctx, `INSERT INTO `+table+` VALUES `+strings.Join(rows, ","), args...)
		}
		rows, args, size = rows[:0], args[:0], 0
		return err
	}
	err := eachRow(ctx, from, `SELECT * FROM `+source, func(values []any) error {
		size += written.add(values)
		marks := make([]string, len(values))
		for i, value := range values {
			args = append(args, value)
			marks[i] = fmt.Sprint("$", len(args))
		}
		if rows = append(rows, "("+strings.Join(marks, ",")+")"); len(rows) < insertRows && size < insertBytes {
			return nil
		}
		return flush()
	})
	if err == nil {
		err = flush()
	}
	if err == nil {
		err = eachRow(ctx, to, `SELECT * FROM `+table, func(values []any) error { read.add(values); return nil })
	}
	if err == nil && read != written {
		err = errors.New("its copy does not read back as it was written")
	}
	return written.rows, err
}

// digest stands for a set of rows, in any order.
type digest struct {
	rows int
	sum  [sha256.Size]byte
}

// add returns about how large the row is.
func (d *digest) add(values []any) int {
	text := fmt.Appendf(nil, "%#v", values)
	for i, b := range sha256.Sum256(text) {
		d.sum[i] += b
	}
	d.rows++
	return len(text)
}

type querier interface {
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

func eachRow(ctx context.Context, q querier, query string, take func(values []any) error) error {
	rows, err := q.QueryContext(ctx, query)
	if err != nil {
		return err
	}
	defer rows.Close()
	columns, err := rows.Columns()
	if err != nil {
		return err
	}
	values, targets := make([]any, len(columns)), make([]any, len(columns))
	for i := range values {
		targets[i] = &values[i]
	}
	for rows.Next() {
		if err := rows.Scan(targets...); err != nil {
			return err
		}
		if err := take(values); err != nil {
			return err
		}
	}
	return rows.Err()
}

func names(ctx context.Context, q querier, query string) (list []string, err error) {
	err = eachRow(ctx, q, query, func(values []any) error {
		list = append(list, fmt.Sprint(values[0]))
		return nil
	})
	return list, err
}
