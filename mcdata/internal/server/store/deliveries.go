package store

import (
	"database/sql"
	"fmt"
	"slices"
	"strings"
	"time"

	"example.com/flutecast/mcdata/wire"
)

// Delivery is the state of one request with one recipient.
type Delivery struct {
	wire.Report

	// Seq is the request's place in the recipient's event stream, or 0 if it has
	// not been offered.
	Seq int64
}

// open reports whether a request in this state is offered again to a client
// that connects. A failure may have a passing cause, such as a full disk.
func open(s wire.Status) bool {
	return s == wire.Pending || s == wire.NotAffiliated || s == wire.Accepted || s == wire.Failed
}

const selectDeliveries = `SELECT transaction_id, user_id, seq, status, via, reason, updated FROM deliveries `

func scanDelivery(rows *sql.Rows, d *Delivery) error {
	var updated int64
	err := rows.Scan(&d.TransactionID, &d.User, &d.Seq, &d.Status, &d.Via, &d.Reason, &updated)
	d.Time = time.UnixMilli(updated).UTC()
	return err
}

func scanReport(rows *sql.Rows, r *wire.Report) error {
	var d Delivery
	err := scanDelivery(rows, &d)
	*r = d.Report
	return err
}

// Delivery returns nil if user is no recipient of the transaction.
func (r Reader) Delivery(transaction, user string) (*Delivery, error) {
	return first(list(r, scanDelivery, selectDeliveries+`WHERE transaction_id = $1 AND user_id = $2`, transaction, user))
}

// Reports lists every recipient's state.
func (r Reader) Reports(transaction string) ([]wire.Report, error) {
	return list(r, scanReport, selectDeliveries+`WHERE transaction_id = $1 ORDER BY user_id`, transaction)
}

// Unsettled reports whether a recipient has yet to give an outcome. With
// wantRead, a delivery is not one.
func (r Reader) Unsettled(transaction string, wantRead bool) (bool, error) {
	found, err := list(r, column[int], `SELECT 1 FROM deliveries WHERE transaction_id = $1
		AND (status IN ('pending', 'not-affiliated', 'accepted') OR status = 'delivered' AND $2 = 1) LIMIT 1`, transaction, flag(wantRead))
	return len(found) > 0, err
}

// Held lists the requests of a group that wait for user to affiliate, oldest first.
func (r Reader) Held(group, user string) ([]Transaction, error) {
	return list(r, scanTransaction, selectTransactions+`WHERE group_id = $1 AND id IN
		(SELECT transaction_id FROM deliveries WHERE user_id = $2 AND is_open = 1 AND seq = 0) ORDER BY seq`, group, user)
}

// AddDeliveries gives each of the users the state d.
func (tx *Tx) AddDeliveries(d Delivery, users []string) error {
	for chunk := range slices.Chunk(users, 64) {
		var rows []string
		args := []any{d.TransactionID, d.Seq, string(d.Status), d.Reason, d.Time.UnixMilli(), flag(open(d.Status))}
		for _, user := range chunk {
			args = append(args, user)
			rows = append(rows, fmt.Sprintf("($%d)", len(args)))
		}
		if err := tx.exec(`INSERT INTO deliveries (transaction_id, seq, status, reason, updated, is_open, user_id)
			SELECT $1, $2, $3, $4, $5, $6, column1 FROM (VALUES `+strings.Join(rows, ",")+`) AS users`, args...); err != nil {
			return err
		}
	}
	return nil
}

// UpdateDelivery stores a new state.
func (tx *Tx) UpdateDelivery(d *Delivery) error {
	return tx.exec(`UPDATE deliveries SET seq = $3, status = $4, via = $5, reason = $6, updated = $7, is_open = $8
		WHERE transaction_id = $1 AND user_id = $2`,
		d.TransactionID, d.User, d.Seq, string(d.Status), string(d.Via), d.Reason, d.Time.UnixMilli(), flag(open(d.Status)))
}

// Decline counts one more of a user's clients as having rejected or failed a request, and returns how many have.
func (tx *Tx) Decline(transaction, user string) (int, error) {
	counts, err := list(tx.Reader, column[int],
		`UPDATE deliveries SET declined = declined + 1 WHERE transaction_id = $1 AND user_id = $2 RETURNING declined`, transaction, user)
	if len(counts) == 0 {
		return 0, err
	}
	return counts[0], err
}

// Open lists the transactions, after the one numbered after, that some recipient may still get.
func (r Reader) Open(after int64, limit int) ([]Transaction, error) {
	return list(r, scanTransaction, selectTransactions+`WHERE seq > $1 AND expires IS NOT NULL AND EXISTS
		(SELECT 1 FROM deliveries d WHERE d.transaction_id = id AND d.is_open = 1) ORDER BY seq LIMIT $2`, after, limit)
}

// HoldReport keeps a report back for aggregation, at most until due.
func (tx *Tx) HoldReport(r wire.Report, due time.Time) error {
	if err := tx.exec(`UPDATE deliveries SET unsent = 1 WHERE transaction_id = $1 AND user_id = $2`, r.TransactionID, r.User); err != nil {
		return err
	}
	return tx.exec(`UPDATE transactions SET flush_at = $2 WHERE id = $1 AND flush_at IS NULL`, r.TransactionID, due.UnixMilli())
}

// TakeHeldReports returns the reports kept back, once.
func (tx *Tx) TakeHeldReports(transaction string) ([]wire.Report, error) {
	reports, err := list(tx.Reader, scanReport, selectDeliveries+`WHERE transaction_id = $1 AND unsent = 1 ORDER BY user_id`, transaction)
	if err != nil {
		return nil, err
	}
	if err := tx.exec(`UPDATE deliveries SET unsent = 0 WHERE transaction_id = $1 AND unsent = 1`, transaction); err != nil {
		return nil, err
	}
	return reports, tx.exec(`UPDATE transactions SET flush_at = NULL WHERE id = $1`, transaction)
}

// AddEvent stores an event other than a request.
func (tx *Tx) AddEvent(user string, e *wire.Event) error {
	return tx.exec(`INSERT INTO events VALUES ($1, $2, $3, $4)`, user, e.ID, jsonColumn{e}, time.Now().UnixMilli())
}

// Progress sums up a file request.
type Progress struct {
	Request               wire.Request
	Recipients, Completed int
	Sample                []wire.Report // unfinished ones first
}

// Progress describes the latest file requests.
func (r Reader) Progress(requests, sample int) ([]Progress, error) {
	latest, err := list(r, func(rows *sql.Rows, p *Progress) error {
		return rows.Scan(jsonColumn{&p.Request}, &p.Recipients, &p.Completed)
	}, `SELECT request,
		(SELECT COUNT(*) FROM deliveries WHERE transaction_id = id),
		(SELECT COUNT(*) FROM deliveries WHERE transaction_id = id AND status = 'completed')
		FROM transactions WHERE seq IN (SELECT seq FROM transactions WHERE file_id <> '' ORDER BY seq DESC LIMIT $1)
		ORDER BY seq DESC`, requests)
	for i := 0; i < len(latest) && err == nil; i++ {
		latest[i].Sample, err = list(r, scanReport, selectDeliveries+`WHERE transaction_id = $1
			ORDER BY status = 'completed', user_id LIMIT $2`, latest[i].Request.TransactionID, sample)
	}
	return latest, err
}
