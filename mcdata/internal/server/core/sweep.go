package core

import (
	"context"
	"errors"
	"time"

	"example.com/flutecast/mcdata/internal/server/store"
	"example.com/flutecast/mcdata/wire"
)

const purgeInterval = 10 * time.Minute

// sweep runs the timers. Their deadlines are in the database, so they survive a restart.
func (s *Service) sweep(ctx context.Context) {
	tick := time.NewTicker(max(min(time.Second, s.Aggregation/4, s.Expiry/4), time.Millisecond))
	defer tick.Stop()
	var purged time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case at := <-tick.C:
			s.logFailure("removing expired files", s.Pool.Sweep(ctx, at))
			s.logFailure("expiring requests", s.each(ctx, s.Store.Expiring, s.expire))
			s.logFailure("sending aggregated reports", s.each(ctx, s.Store.DueForFlush,
				func(tx *store.Tx, t *store.Transaction) error { return s.flush(tx, &t.Request) }))
			if at.Sub(purged) > min(purgeInterval, s.Config.History/4) {
				purged = at
				s.logFailure("purging history", s.Store.Write(ctx, func(tx *store.Tx) error {
					return tx.Purge(at.Add(-s.Config.History), at.Add(-s.Expiry))
				}))
			}
		}
	}
}

func (s *Service) each(ctx context.Context, due func(time.Time) ([]store.Transaction, error), apply func(*store.Tx, *store.Transaction) error) error {
	transactions, err := due(time.Now())
	for _, t := range transactions {
		err = errors.Join(err, s.Store.Write(ctx, func(tx *store.Tx) error { return apply(tx, &t) }))
	}
	return err
}

// expire fails the deliveries that have not happened.
func (s *Service) expire(tx *store.Tx, t *store.Transaction) error {
	return s.failRest(tx, t, "the request expired, or its file was deleted")
}

func (s *Service) failRest(tx *store.Tx, t *store.Transaction, reason string) error {
	id := t.Request.TransactionID
	reports, err := tx.Reports(id)
	if err != nil {
		return err
	}
	for _, r := range reports {
		if r.Status.Settles(wire.WantDelivered) {
			continue
		}
		d, err := tx.Delivery(id, r.User)
		if err != nil {
			return err
		}
		r.Status, r.Reason = wire.Failed, reason
		if err := s.advance(tx, t, d.Seq, r); err != nil {
			return err
		}
	}
	return tx.MarkExpired(id)
}

func (s *Service) logFailure(what string, err error) {
	if err != nil && s.ctx.Err() == nil {
		s.Logger.Error(what, "error", err)
	}
}
