package core

import (
	"context"

	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/internal/server/store"
	"example.com/flutecast/mcdata/wire"
)

// maxOffers bounds a list of offers.
const maxOffers = 1000

// Offers lists the files that the user has neither rejected nor completed.
func (s *Service) Offers(u *directory.User) (protocol.Offers, error) {
	list := protocol.Offers{Offers: []wire.Request{}}
	open, err := s.Store.OpenFiles(u.ID, maxOffers)
	for _, e := range open {
		if r := *e.Request; r.Kind.IsFile() && s.Directory().Withheld(u.ID, &r) == "" {
			r.To, r.Members, r.SDP = u.ID, nil, ""
			list.Offers = append(list.Offers, r)
		}
	}
	return list, err
}

// Answer takes the user's own response to a file (7.5.2.4.2 step 8). An accepted
// one goes to the user's clients again, so that one which left it open fetches it.
// A rejection stops those that are fetching it.
func (s *Service) Answer(ctx context.Context, u *directory.User, transaction string, status wire.Status) error {
	if status != wire.Accepted && status != wire.Rejected {
		return wire.Errorf(wire.Invalid, "status", "must be accepted or rejected")
	}
	return s.amend(ctx, transaction, func(tx *store.Tx, t *store.Transaction) error {
		d, err := tx.Delivery(transaction, u.ID)
		switch {
		case err != nil:
			return err
		case d == nil || d.Seq == 0 || !t.Request.Kind.IsFile() || s.Directory().Withheld(u.ID, &t.Request) != "":
			return wire.Errorf(wire.NotFound, "transaction-id", "names no file that the user was offered")
		case d.Status == wire.Completed:
			return wire.Errorf(wire.Conflict, "status", "the user already has the file")
		case t.Expired:
			return wire.Errorf(wire.Conflict, "transaction-id", "the offer has expired")
		case status == wire.Rejected && t.Request.Mandatory:
			return errMandatory
		}
		if status == wire.Accepted {
			d.Seq, t.Request.Accepted = tx.Next(), true
			tx.After(func() { s.hub.publish([]string{u.ID}, wire.Event{ID: d.Seq, Request: &t.Request}) })
		} else {
			tx.After(func() { s.Notify([]string{u.ID}, wire.Event{Rejected: transaction}) })
		}
		if d.Status == status {
			return tx.UpdateDelivery(d)
		}
		return s.advance(tx, t, d.Seq, wire.Report{TransactionID: transaction, User: u.ID, Status: status})
	})
}
