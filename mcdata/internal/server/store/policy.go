package store

import (
	"database/sql"
	"time"
)

// PolicySession is something that the operator's policy system may hold for us.
type PolicySession struct {
	ID        string
	Interface string // "Rx" or "N5"
	Peer      string // where to release it; empty until the policy system has answered
	Created   time.Time
}

// PolicySessions lists those that have not been released.
func (r Reader) PolicySessions() ([]PolicySession, error) {
	return list(r, func(rows *sql.Rows, s *PolicySession) error {
		var created int64
		err := rows.Scan(&s.ID, &s.Interface, &s.Peer, &created)
		s.Created = time.UnixMilli(created)
		return err
	}, `SELECT id, interface, peer, created FROM policy_sessions ORDER BY created`)
}

// PutPolicySession adds a session, or sets its peer.
func (tx *Tx) PutPolicySession(s PolicySession) error {
	return tx.exec(`INSERT INTO policy_sessions VALUES ($1, $2, $3, $4) ON CONFLICT (id) DO UPDATE SET peer = excluded.peer`,
		s.ID, s.Interface, s.Peer, s.Created.UnixMilli())
}

// DeletePolicySession forgets a session.
func (tx *Tx) DeletePolicySession(id string) error {
	return tx.exec(`DELETE FROM policy_sessions WHERE id = $1`, id)
}
