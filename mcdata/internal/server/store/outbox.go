package store

import (
	"database/sql"
	"time"

	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/wire"
)

// Outgoing is a request or a report that a partner has yet to take.
type Outgoing struct {
	Seq     int64         `json:"-"`
	Request *wire.Request `json:"request,omitempty"`
	Report  *wire.Report  `json:"report,omitempty"`
}

// About returns the transaction that o belongs to, and when o arose.
func (o Outgoing) About() (transaction string, since time.Time) {
	if o.Request != nil {
		return o.Request.TransactionID, o.Request.Time
	}
	return o.Report.TransactionID, o.Report.Time
}

// Outbox lists what is due in one of a partner's lanes, by requested priority and
// then by age. An entry waits for the earlier ones of its transaction.
func (r Reader) Outbox(partner string, lane protocol.Lane, now time.Time, limit int) ([]Outgoing, error) {
	return list(r, func(rows *sql.Rows, o *Outgoing) error { return rows.Scan(&o.Seq, jsonColumn{o}) },
		`SELECT seq, body FROM outbox o WHERE partner = $1 AND lane = $2 AND due <= $3 AND expires > $3 AND NOT EXISTS
		(SELECT 1 FROM outbox earlier WHERE earlier.transaction_id = o.transaction_id AND earlier.seq < o.seq AND earlier.expires > $3)
		ORDER BY priority DESC, seq LIMIT $4`, partner, int(lane), now.UnixMilli(), limit)
}

// Enqueue adds to a partner's outbox.
func (tx *Tx) Enqueue(partner string, o Outgoing, lane protocol.Lane, priority int, expires time.Time) error {
	transaction, _ := o.About()
	return tx.exec(`INSERT INTO outbox (seq, partner, body, expires, transaction_id, lane, priority) VALUES ($1, $2, $3, $4, $5, $6, $7)`,
		tx.Next(), partner, jsonColumn{o}, expires.UnixMilli(), transaction, int(lane), priority)
}

// Postpone keeps an entry out of Outbox until due.
func (tx *Tx) Postpone(seq int64, due time.Time) error {
	return tx.exec(`UPDATE outbox SET due = $2 WHERE seq = $1`, seq, due.UnixMilli())
}

// Dequeue removes an entry of the outbox.
func (tx *Tx) Dequeue(seq int64) error { return tx.exec(`DELETE FROM outbox WHERE seq = $1`, seq) }
