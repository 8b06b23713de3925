package core

import (
	"context"

	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/internal/server/store"
	"example.com/flutecast/mcdata/wire"
)

// inEmergency reports whether a user's communication is an emergency one:
// because it says so, which takes the right, or because the user's state is set.
func (s *Service) inEmergency(u *directory.User, indicated bool) (bool, error) {
	if indicated {
		return true, need(u, directory.Emergency)
	}
	initiator, err := s.Store.Initiator(store.UserEmergency, u.ID)
	return initiator != "" && u.May(directory.Emergency), err
}

// markEmergency sets the indicator on all that a user in the emergency state
// sends, and the alert that its profile calls for (7.4.2.5.2 step 2).
func (s *Service) markEmergency(sender *directory.User, r *wire.Request) (err error) {
	if r.Emergency, err = s.inEmergency(sender, r.Emergency); err != nil {
		return err
	}
	r.Alert = r.Alert || r.Emergency && r.Group != "" && sender.EmergencyAlert
	if r.ImminentPeril = r.ImminentPeril && !r.Emergency; r.ImminentPeril {
		return need(sender, directory.Emergency)
	}
	return nil
}

// rank raises a request to its group's state. From here on, its Urgency holds.
func (s *Service) rank(t *Transaction) error {
	if t.Group == nil {
		return nil
	}
	r := &t.Request
	group, err := s.groupState(s.Store.Reader, t.Group)
	r.GroupEmergency = group.Emergency && r.Urgency() < wire.Emergency
	r.GroupImminentPeril = group.ImminentPeril && r.Urgency() < wire.ImminentPeril
	return err
}

// clearWay slows less urgent transfers in both directions, so that the queues
// on the link have drained when the first bytes of an urgent file come.
func (s *Service) clearWay(u wire.Urgency) {
	s.Uploads.ClearWay(u)
	s.Downloads.ClearWay(u)
}

// enterEmergency sets the states that a request's indicators call for.
func (s *Service) enterEmergency(tx *store.Tx, t *Transaction) error {
	r := &t.Request
	if r.Emergency && s.Directory().User(r.From) != nil {
		if err := tx.SetEmergency(store.UserEmergency, r.From, r.From); err != nil {
			return err
		}
	}
	if t.Group == nil || !r.Emergency && !r.ImminentPeril {
		return nil
	}
	state := store.GroupEmergency
	if r.ImminentPeril {
		state = store.ImminentPeril
	}
	if err := tx.SetEmergency(state, r.Group, r.From); err != nil {
		return err
	}
	return s.affiliate(tx, r.Group, r.From)
}

// CancelEmergency clears the user's own emergency state.
func (s *Service) CancelEmergency(ctx context.Context, u *directory.User) error {
	return s.Store.Write(ctx, func(tx *store.Tx) error { return tx.CancelEmergency(store.UserEmergency, u.ID) })
}

// CancelGroupState ends a group's in-progress emergency or imminent peril, and
// tells its affiliated members.
func (s *Service) CancelGroupState(ctx context.Context, u *directory.User, group string, kind store.Emergency) error {
	g, err := groupOf(s.Directory(), u, group)
	if err != nil {
		return err
	}
	return s.Store.Write(ctx, func(tx *store.Tx) error {
		initiator, err := tx.Initiator(kind, g.ID)
		if err != nil {
			return err
		}
		if initiator != u.ID && !u.Supervisor {
			return forbidden("group", "only the user that set its %s state, or a supervisor, may cancel it", kind)
		}
		if err := tx.CancelEmergency(kind, g.ID); err != nil || initiator == "" {
			return err
		}
		return s.announceState(tx, g)
	})
}

func (s *Service) announceState(tx *store.Tx, g *directory.Group) error {
	state, err := s.groupState(tx.Reader, g)
	if err != nil {
		return err
	}
	state.Affiliated = true
	affiliations, err := tx.Affiliations(g.ID)
	if err != nil {
		return err
	}
	var users []string
	for _, user := range g.Members {
		if affiliations[user] {
			users = append(users, user)
		}
	}
	return s.emit(tx, wire.Event{Group: &state}, users...)
}

func (s *Service) groupState(db store.Reader, g *directory.Group) (wire.GroupState, error) {
	emergency, err := db.Initiator(store.GroupEmergency, g.ID)
	if err != nil {
		return wire.GroupState{}, err
	}
	peril, err := db.Initiator(store.ImminentPeril, g.ID)
	return wire.GroupState{ID: g.ID, Emergency: emergency != "", ImminentPeril: peril != "", MaxFileSize: s.maxFileSize(g)}, err
}
