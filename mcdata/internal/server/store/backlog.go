package store

import (
	"database/sql"
	"encoding/json"

	"example.com/flutecast/mcdata/wire"
)

const selectOpen = `SELECT d.seq, d.status, t.request FROM deliveries d JOIN transactions t ON t.id = d.transaction_id
	WHERE d.user_id = $1 AND d.is_open = 1 `

// scanEvent reads a request with its recipient's status, or another event with none.
func scanEvent(rows *sql.Rows, e *wire.Event) error {
	var status wire.Status
	var body []byte
	if err := rows.Scan(&e.ID, &status, &body); err != nil {
		return err
	}
	if status == "" {
		return json.Unmarshal(body, e)
	}
	e.Request = new(wire.Request)
	err := json.Unmarshal(body, e.Request)
	e.Request.Accepted = status == wire.Accepted && e.Request.Kind.IsFile()
	return err
}

// Backlog returns user's open requests with IDs in (requestsAfter, upTo] and
// other events in (othersAfter, upTo], in order.
func (r Reader) Backlog(user string, requestsAfter, othersAfter, upTo int64, limit int) ([]wire.Event, error) {
	return list(r, scanEvent, selectOpen+`AND d.seq > $2 AND d.seq <= $4
		UNION ALL SELECT seq, '', body FROM events WHERE user_id = $1 AND seq > $3 AND seq <= $4
		ORDER BY 1 LIMIT $5`, user, requestsAfter, othersAfter, upTo, limit)
}

// UrgentBacklog returns user's open urgent requests with IDs in (after, upTo], the most urgent first.
func (r Reader) UrgentBacklog(user string, after, upTo int64, limit int) ([]wire.Event, error) {
	return list(r, scanEvent, selectOpen+`AND d.seq > $2 AND d.seq <= $3 AND t.urgency > 0
		ORDER BY t.urgency DESC, d.seq LIMIT $4`, user, after, upTo, limit)
}

// OpenFiles returns the stored files that user is offered: the most urgent first, and then the newest.
func (r Reader) OpenFiles(user string, limit int) ([]wire.Event, error) {
	return list(r, scanEvent, selectOpen+`AND d.seq > 0 AND t.file_id <> '' ORDER BY t.urgency DESC, d.seq DESC LIMIT $2`, user, limit)
}
