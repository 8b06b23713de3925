package store

import (
	"database/sql"
)

// Affiliations returns true for the users affiliated to a group and false for
// those that left it. Members that have done neither are absent.
func (r Reader) Affiliations(group string) (map[string]bool, error) {
	states := map[string]bool{}
	_, err := list(r, func(rows *sql.Rows, user *string) error {
		var affiliated bool
		err := rows.Scan(user, &affiliated)
		states[*user] = affiliated
		return err
	}, `SELECT user_id, affiliated FROM affiliations WHERE group_id = $1`, group)
	return states, err
}

// Affiliated reports whether user is affiliated to group.
func (r Reader) Affiliated(group, user string) (bool, error) {
	found, err := list(r, column[int], `SELECT 1 FROM affiliations WHERE group_id = $1 AND user_id = $2 AND affiliated = 1`, group, user)
	return len(found) > 0, err
}

// SetAffiliation records that user joined or left group.
func (tx *Tx) SetAffiliation(group, user string, affiliated bool) error {
	return tx.exec(`INSERT INTO affiliations VALUES ($1, $2, $3)
		ON CONFLICT (group_id, user_id) DO UPDATE SET affiliated = excluded.affiliated`, group, user, flag(affiliated))
}

// AliasHolders lists the users for which an alias is active, latest first.
func (r Reader) AliasHolders(alias string) ([]string, error) {
	return list(r, column[string], `SELECT user_id FROM aliases WHERE alias = $1 ORDER BY seq DESC`, alias)
}

// SetAlias activates or deactivates an alias for user.
func (tx *Tx) SetAlias(alias, user string, active bool) error {
	if !active {
		return tx.exec(`DELETE FROM aliases WHERE alias = $1 AND user_id = $2`, alias, user)
	}
	return tx.exec(`INSERT INTO aliases VALUES ($1, $2, $3) ON CONFLICT DO NOTHING`, alias, user, tx.Next())
}

// Emergency is a state that lasts until it is cancelled.
type Emergency string

// The subject of UserEmergency is a user, and of the others a group.
const (
	UserEmergency  Emergency = "user"
	GroupEmergency Emergency = "emergency"
	ImminentPeril  Emergency = "imminent-peril"
)

// Initiator returns who set the state, or "" if it is not set.
func (r Reader) Initiator(kind Emergency, subject string) (string, error) {
	user, err := first(list(r, column[string], `SELECT initiator FROM emergencies WHERE kind = $1 AND subject = $2`, string(kind), subject))
	if user == nil {
		return "", err
	}
	return *user, err
}

// SetEmergency keeps the first initiator if the state is already set.
func (tx *Tx) SetEmergency(kind Emergency, subject, initiator string) error {
	return tx.exec(`INSERT INTO emergencies VALUES ($1, $2, $3) ON CONFLICT DO NOTHING`, string(kind), subject, initiator)
}

// CancelEmergency clears a state.
func (tx *Tx) CancelEmergency(kind Emergency, subject string) error {
	return tx.exec(`DELETE FROM emergencies WHERE kind = $1 AND subject = $2`, string(kind), subject)
}

// Service is a service that this server made at the BM-SC and has yet to delete.
type Service struct {
	ID        int
	ServiceID string
}

// Services lists them.
func (r Reader) Services() ([]Service, error) {
	return list(r, func(rows *sql.Rows, s *Service) error { return rows.Scan(&s.ID, &s.ServiceID) }, `SELECT id, service_id FROM mbms_services`)
}

// AddService records a service.
func (tx *Tx) AddService(s Service) error {
	return tx.exec(`INSERT INTO mbms_services VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET service_id = excluded.service_id`, s.ID, s.ServiceID)
}

// DeleteService forgets a service.
func (tx *Tx) DeleteService(s Service) error {
	return tx.exec(`DELETE FROM mbms_services WHERE id = $1 AND service_id = $2`, s.ID, s.ServiceID)
}
