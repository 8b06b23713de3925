package core

import (
	"context"
	"errors"
	"slices"

	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/internal/server/store"
	"example.com/flutecast/mcdata/wire"
)

// rules is a directory, and the signal that it has been replaced.
type rules struct {
	*directory.Directory
	replaced chan struct{}
}

// Directory returns the users, groups, aliases and partners as they are now.
func (s *Service) Directory() *directory.Directory { return s.rules.Load().Directory }

// SetDirectory replaces them, ends what the new ones no longer allow, and tells the clients.
func (s *Service) SetDirectory(ctx context.Context, d *directory.Directory) {
	close(s.rules.Swap(&rules{d, make(chan struct{})}).replaced)
	s.wakeOutbox()
	s.Notify(s.hub.users(), wire.Event{Refresh: true})
	s.applyRights(ctx)
}

func (s *Service) applyRights(ctx context.Context) {
	s.logFailure("closing the requests that are no longer allowed", s.withholdAll(ctx))
}

// WhileAllowed returns a context for work that lasts. Each time the directory
// changes it asks allowed, and a refusal ends the context as its cause.
func (s *Service) WhileAllowed(ctx context.Context, allowed func(*directory.Directory) error) (_ context.Context, done func()) {
	ctx, end := context.WithCancelCause(ctx)
	go func() {
		for ctx.Err() == nil {
			current := s.rules.Load()
			if err := allowed(current.Directory); refused(err) {
				end(err)
			}
			select {
			case <-current.replaced:
			case <-ctx.Done():
			}
		}
	}()
	return ctx, func() { end(nil) }
}

// refused reports whether err is a verdict, and not a failure to reach one.
func refused(err error) bool {
	e, ok := errors.AsType[*wire.Error](err)
	return ok && e.Code != wire.Unavailable
}

// MayReceive refuses a request that the directory now keeps from one of its recipients.
func MayReceive(d *directory.Directory, user string, r *wire.Request) error {
	if reason := d.Withheld(user, r); reason != "" {
		return forbidden("to", "%s", reason)
	}
	return nil
}

// MaySend refuses a file or short data, for a group if one is named, that the user may not send.
func MaySend(d *directory.Directory, user string, file bool, group string) error {
	u, right := d.User(user), directory.SendMessages
	if u == nil {
		return forbidden("from", "the user no longer exists")
	}
	if file {
		right = directory.SendFiles
	}
	if err := need(u, right); err != nil || group == "" {
		return err
	}
	g, err := groupOf(d, u, group)
	if err == nil && len(g.Senders) > 0 && !slices.Contains(g.Senders, u.ID) {
		return forbidden("group", "transmission control: the user may not send in this group")
	}
	return err
}

// withholdAll closes the open requests of users who may no longer have them, so
// that their senders hear of it. Streams and downloads do not rely on it.
func (s *Service) withholdAll(ctx context.Context) error {
	for after := int64(0); ctx.Err() == nil; {
		page, err := s.Store.Open(after, backlogPage)
		if err != nil || len(page) == 0 {
			return err
		}
		for _, t := range page {
			if err := s.withhold(ctx, &t); err != nil {
				return err
			}
			after = t.Seq
		}
	}
	return ctx.Err()
}

func (s *Service) withhold(ctx context.Context, t *store.Transaction) error {
	id := t.Request.TransactionID
	barred := func(db store.Reader) ([]wire.Report, error) {
		reports, err := db.Reports(id)
		for i, r := range reports {
			reports[i].Reason = s.Directory().Withheld(r.User, &t.Request)
		}
		return slices.DeleteFunc(reports, func(r wire.Report) bool {
			return r.Reason == "" || r.Status != wire.Failed && r.Status.Settles(wire.WantDelivered)
		}), err
	}
	if reports, err := barred(s.Store.Reader); len(reports) == 0 {
		return err
	}
	return s.Store.Write(ctx, func(tx *store.Tx) error {
		reports, err := barred(tx.Reader)
		for _, r := range reports {
			r.Status = wire.Prevented
			err = errors.Join(err, s.advance(tx, t, 0, r))
			// A member that is tuned to a broadcast then asks the content server, which refuses.
			tx.After(func() {
				s.Notify([]string{r.User}, wire.Event{Broadcast: &wire.Broadcast{TransactionID: id, State: wire.BroadcastEnded}})
			})
		}
		return err
	})
}
