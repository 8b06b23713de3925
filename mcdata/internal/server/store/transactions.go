package store

import (
	"database/sql"
	"database/sql/driver"
	"encoding/json"
	"fmt"
	"time"

	"example.com/flutecast/mcdata/wire"
)

// Transaction is an admitted request.
type Transaction struct {
	Seq     int64
	FileID  string
	Digest  string // of the request as it was sent, to tell a retry from a reused ID
	Request wire.Request
	Receipt wire.Receipt
	Expired bool
}

// jsonColumn stores a value as JSON text.
type jsonColumn struct{ value any }

func (c jsonColumn) Value() (driver.Value, error) {
	text, err := json.Marshal(c.value)
	return string(text), err
}

func (c jsonColumn) Scan(src any) error {
	text, ok := src.(string)
	if !ok {
		return fmt.Errorf("a JSON column holds %T", src)
	}
	return json.Unmarshal([]byte(text), c.value)
}

const selectTransactions = `SELECT seq, file_id, digest, request, receipt, expires IS NULL FROM transactions `

func scanTransaction(rows *sql.Rows, t *Transaction) error {
	return rows.Scan(&t.Seq, &t.FileID, &t.Digest, jsonColumn{&t.Request}, jsonColumn{&t.Receipt}, &t.Expired)
}

// Transaction returns nil for an unknown ID.
func (r Reader) Transaction(id string) (*Transaction, error) {
	return first(list(r, scanTransaction, selectTransactions+`WHERE id = $1`, id))
}

// Filter selects history. Empty strings match everything.
type Filter struct {
	Group, Conversation string
	Before              int64
	Limit               int
}

// History lists what user sent and what went to the given groups, newest first.
func (r Reader) History(user string, groups []string, f Filter) ([]Transaction, error) {
	visible, args := `sender = $1`, []any{user, f.Group, f.Conversation, f.Before, f.Limit}
	for _, group := range groups {
		args = append(args, group)
		visible += fmt.Sprintf(` OR group_id = $%d`, len(args))
	}
	return list(r, scanTransaction, selectTransactions+`WHERE (`+visible+`)
		AND $2 IN ('', group_id) AND $3 IN ('', conversation) AND seq < $4 ORDER BY seq DESC LIMIT $5`, args...)
}

// HasSent reports whether sender has at least n requests that have not expired.
func (r Reader) HasSent(sender string, n int) (bool, error) {
	found, err := list(r, column[int], `SELECT 1 FROM transactions WHERE sender = $1 AND expires IS NOT NULL LIMIT 1 OFFSET $2`, sender, n-1)
	return len(found) > 0, err
}

// Expiring lists the transactions whose time is up, until MarkExpired.
func (r Reader) Expiring(now time.Time) ([]Transaction, error) {
	return list(r, scanTransaction, selectTransactions+`WHERE expires <= $1 LIMIT 100`, now.UnixMilli())
}

// DueForFlush lists the transactions whose aggregated reports have waited enough.
func (r Reader) DueForFlush(now time.Time) ([]Transaction, error) {
	return list(r, scanTransaction, selectTransactions+`WHERE flush_at <= $1 LIMIT 100`, now.UnixMilli())
}

// AddTransaction records a request, which is on offer until expires.
func (tx *Tx) AddTransaction(t *Transaction, expires time.Time) error {
	r := &t.Request
	return tx.exec(`INSERT INTO transactions VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, NULL, $12)`,
		r.TransactionID, t.Seq, r.From, r.Group, r.ConversationID, t.FileID, t.Digest,
		jsonColumn{r}, jsonColumn{t.Receipt}, r.Time.UnixMilli(), expires.UnixMilli(), int(r.Urgency()))
}

// UpdateTransaction stores a changed request, receipt and file.
func (tx *Tx) UpdateTransaction(t *Transaction) error {
	return tx.exec(`UPDATE transactions SET request = $2, receipt = $3, file_id = $4 WHERE id = $1`,
		t.Request.TransactionID, jsonColumn{t.Request}, jsonColumn{t.Receipt}, t.FileID)
}

// MarkExpired withdraws a request from those that have not had it.
func (tx *Tx) MarkExpired(id string) error {
	if err := tx.exec(`UPDATE deliveries SET is_open = 0 WHERE transaction_id = $1`, id); err != nil {
		return err
	}
	return tx.exec(`UPDATE transactions SET expires = NULL WHERE id = $1`, id)
}

// Purge deletes history and events older than the given times, and what has
// expired in the outbox.
func (tx *Tx) Purge(history, events time.Time) error {
	const old = `FROM transactions WHERE created < $1 AND expires IS NULL`
	for _, step := range []struct {
		query  string
		before time.Time
	}{
		{`DELETE FROM deliveries WHERE transaction_id IN (SELECT id ` + old + `)`, history},
		{`DELETE ` + old, history},
		{`DELETE FROM events WHERE created < $1`, events},
		{`DELETE FROM outbox WHERE expires < $1`, time.Now()},
	} {
		if err := tx.exec(step.query, step.before.UnixMilli()); err != nil {
			return err
		}
	}
	return nil
}
