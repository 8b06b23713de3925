package core

import (
	"context"
	"fmt"

	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/internal/server/store"
	"example.com/flutecast/mcdata/wire"
)

// SubmitInSession is Submit for a message in a short data session. The caller
// bounds its payload, and carries it to the transaction's Recipients.
func (s *Service) SubmitInSession(ctx context.Context, u *directory.User, r wire.Request) (*Transaction, error) {
	t := &Transaction{inSession: true}
	_, err := s.submit(ctx, directory.Caller{User: u}, r, t)
	return t, err
}

// Divert puts a message that a session failed to carry at the end of the users'
// event streams, so that one which has broken finds it when it resumes.
func (s *Service) Divert(ctx context.Context, transaction string, users []string) error {
	return s.amend(ctx, transaction, func(tx *store.Tx, t *store.Transaction) error {
		seq := tx.Next()
		var waiting []string
		for _, user := range users {
			d, err := tx.Delivery(transaction, user)
			if err != nil {
				return err
			}
			if d == nil || d.Status != wire.Pending {
				continue // it arrived after all
			}
			d.Seq, waiting = seq, append(waiting, user)
			if err := tx.UpdateDelivery(d); err != nil {
				return err
			}
		}
		tx.After(func() { s.hub.publish(waiting, wire.Event{ID: seq, Request: &t.Request}) })
		return nil
	})
}

// checkAnswer lets the carrier that made an SDP offer refuse the answer in r.
func (s *Service) checkAnswer(r wire.Report) error {
	if c, ok := s.carrier(r.TransactionID).(interface{ CheckAnswer(wire.Report) error }); ok && r.SDP != "" {
		return c.CheckAnswer(r)
	}
	return nil
}

// amend applies a change to a stored transaction.
func (s *Service) amend(ctx context.Context, transaction string, apply func(*store.Tx, *store.Transaction) error) error {
	return s.Store.Write(ctx, func(tx *store.Tx) error {
		t, err := tx.Transaction(transaction)
		if err != nil {
			return err
		}
		if t == nil {
			return errNoTransaction
		}
		return apply(tx, t)
	})
}

// Withdraw ends a request early. It fails for the recipients who have no outcome.
func (s *Service) Withdraw(ctx context.Context, transaction, reason string) error {
	return s.amend(ctx, transaction, func(tx *store.Tx, t *store.Transaction) error {
		return s.failRest(tx, t, fmt.Sprintf("%.250s", reason))
	})
}

// WithdrawInterrupted ends the uploads and sessions that an earlier process was carrying.
func (s *Service) WithdrawInterrupted(ctx context.Context) error {
	return s.Store.Write(ctx, func(tx *store.Tx) error {
		transactions, err := tx.WithoutFile()
		for _, t := range transactions {
			if err == nil && t.Request.SDP != "" {
				err = s.failRest(tx, &t, "the server stopped while the media plane was in use")
			}
		}
		return err
	})
}

// ResumeBroadcasts offers again the uploads that an earlier process may have
// stored and not offered with their content. Clients skipped the first offer,
// and a stream that resumes would not repeat it.
func (s *Service) ResumeBroadcasts(ctx context.Context) error {
	return s.Store.Write(ctx, func(tx *store.Tx) error {
		transactions, err := tx.Unanswered()
		for _, t := range transactions {
			if err == nil && t.Request.Kind == wire.FDMedia && t.Request.Via == wire.ViaMBMS {
				err = s.offerAgain(tx, &t)
			}
		}
		return err
	})
}

// Reroute corrects a transaction's path once its broadcast has failed.
func (s *Service) Reroute(ctx context.Context, transaction, reason string) {
	s.logFailure("storing a request's path", s.amend(ctx, transaction, func(tx *store.Tx, t *store.Transaction) error {
		t.Request.Via, t.Receipt.Via, t.Receipt.Reason = wire.ViaHTTP, wire.ViaHTTP, reason
		return tx.UpdateTransaction(t)
	}))
}

// OfferAgain sends a request, as it now stands, to the recipients who have no outcome.
func (s *Service) OfferAgain(ctx context.Context, transaction string) error {
	return s.amend(ctx, transaction, s.offerAgain)
}

func (s *Service) offerAgain(tx *store.Tx, t *store.Transaction) error {
	seq := tx.Next()
	users, err := tx.Renumber(t.Request.TransactionID, seq)
	tx.After(func() { s.hub.publish(users, wire.Event{ID: seq, Request: &t.Request}) })
	return err
}
