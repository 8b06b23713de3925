package core

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"slices"
	"time"

	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/internal/server/store"
	"example.com/flutecast/mcdata/wire"
)

// Submit takes a request of any kind from a user or a partner. When it returns
// a receipt, the request is durable. priority is the one that was requested in
// a partner's system, or 0.
func (s *Service) Submit(ctx context.Context, caller directory.Caller, r wire.Request, priority int) (wire.Receipt, error) {
	receipt, err := s.submit(ctx, caller, r, &Transaction{priority: priority})
	if c, ok := s.carrier(r.TransactionID).(interface {
		Confirm(context.Context, *wire.Receipt)
	}); ok && err == nil {
		c.Confirm(ctx, &receipt) // so that it names the path that is really used
	}
	return receipt, err
}

// submit fills in t, unless r is a duplicate.
func (s *Service) submit(ctx context.Context, caller directory.Caller, r wire.Request, t *Transaction) (wire.Receipt, error) {
	if err := r.Validate(); err != nil {
		return wire.Receipt{}, err
	}
	t.directory = s.Directory()
	if err := identify(t.directory, caller, &r); err != nil {
		return wire.Receipt{}, err
	}
	r.Time, r.GroupEmergency, r.GroupImminentPeril, r.Accepted = time.Time{}, false, false, false
	digest, err := fingerprint(r)
	if err != nil {
		return wire.Receipt{}, err
	}
	unlock, err := s.lockTransaction(ctx, r.TransactionID)
	if err != nil {
		return wire.Receipt{}, err
	}
	defer unlock()

	switch earlier, err := s.Store.Transaction(r.TransactionID); {
	case err != nil:
		return wire.Receipt{}, err
	case earlier != nil && earlier.Digest != digest:
		return wire.Receipt{}, wire.Errorf(wire.Conflict, "transaction-id", "was already used for another request")
	case earlier != nil:
		earlier.Receipt.Duplicate = true
		return earlier.Receipt, nil
	}

	r.Priority = max(r.Priority, t.priority)
	t.Request, t.Receipt = r, wire.Receipt{TransactionID: r.TransactionID}
	if err = s.admit(ctx, caller.User, t); err == nil && t.Receipt.Resolved == "" {
		err = s.launch(ctx, t, digest)
	}
	if t.copied && (err != nil || t.Receipt.Resolved != "") {
		s.logFailure("removing a partner's file", s.Pool.Remove(s.ctx, t.File.ID))
	}
	if err != nil {
		return wire.Receipt{}, err
	}
	return t.Receipt, nil
}

// identify takes the sender from the credential. A partner vouches only for its
// own users, and only towards ours, so no request is ever forwarded twice.
func identify(d *directory.Directory, caller directory.Caller, r *wire.Request) error {
	_, ourAlias := d.Alias(r.ToAlias)
	switch {
	case caller.User != nil && r.From != "" && r.From != caller.User.ID:
		return forbidden("from", "is not the user that the token belongs to")
	case caller.User != nil:
		r.From = caller.User.ID
	case !caller.Partner.Has(r.From):
		return forbidden("from", "must be a user of domain %s", caller.Partner.Domain)
	case r.ToAlias != "" && !ourAlias:
		return wire.Errorf(wire.NotFound, "to-alias", "must be a functional alias of this system")
	case !ourAlias && d.User(r.To) == nil:
		return wire.Errorf(wire.NotFound, "to", "must be a user of this system; a partner's request is not forwarded")
	case !crossesSystems(r.Kind):
		return errNotFromPartners
	}
	return nil
}

func fingerprint(r wire.Request) (string, error) {
	text, err := json.Marshal(r)
	digest := sha256.Sum256(text)
	return hex.EncodeToString(digest[:]), err
}

// lockTransaction makes a retry wait for the attempt that is still under way.
func (s *Service) lockTransaction(ctx context.Context, id string) (unlock func(), err error) {
	for {
		s.mu.Lock()
		busy, taken := s.admitting[id]
		if !taken {
			busy = make(chan struct{})
			s.admitting[id] = busy
		}
		s.mu.Unlock()
		if !taken {
			return func() {
				s.mu.Lock()
				delete(s.admitting, id)
				s.mu.Unlock()
				close(busy)
			}, nil
		}
		select {
		case <-busy:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// launch runs the request's procedure and commits the outcome.
func (s *Service) launch(ctx context.Context, t *Transaction, digest string) error {
	id := t.Request.TransactionID
	t.Request.Time = now()
	t.Receipt.Recipients = len(t.Recipients) + len(t.held)
	carrier, err := s.procedures[t.Request.Kind](ctx, t)
	if err != nil {
		return err
	}
	if t.inSession {
		t.Receipt.Via = wire.ViaMedia
	}
	t.Request.Via = t.Receipt.Via
	s.setCarrier(id, carrier)
	if err := s.Store.WriteAs(ctx, t.Request.Urgency(), func(tx *store.Tx) error { return s.commit(tx, t, digest) }); err != nil {
		if carrier != nil {
			s.setCarrier(id, nil)
			carrier.Abort()
		}
		return err
	}
	s.Logger.Info("MCData request", "transaction", id, "kind", t.Request.Kind, "from", t.Request.From,
		"recipients", t.Receipt.Recipients, "via", t.Receipt.Via, "reason", t.Receipt.Reason)
	if carrier != nil {
		s.Go(func(ctx context.Context) {
			defer s.setCarrier(id, nil)
			carrier.Run(ctx)
		})
	}
	return nil
}

func (s *Service) commit(tx *store.Tx, t *Transaction, digest string) error {
	r := &t.Request
	if err := s.enterEmergency(tx, t); err != nil {
		return err
	}
	stored := &store.Transaction{Seq: tx.Next(), Digest: digest, Request: *r, Receipt: t.Receipt}
	expires := r.Time.Add(s.Expiry)
	if t.File != nil {
		stored.FileID, expires = t.File.ID, t.File.Expires
	}
	if err := tx.AddTransaction(stored, expires); err != nil {
		return err
	}
	offered, held, err := splitHeld(tx, t)
	if err != nil {
		return err
	}
	add := func(users []string, seq int64, status wire.Status, reason string) {
		if err == nil {
			report := wire.Report{TransactionID: r.TransactionID, Status: status, Reason: reason, Time: r.Time}
			err = tx.AddDeliveries(store.Delivery{Report: report, Seq: seq}, users)
		}
	}
	add(offered, stored.Seq, wire.Pending, "")
	add(held, 0, wire.NotAffiliated, "")
	for reason, users := range t.prevented {
		add(users, 0, wire.Prevented, reason)
	}
	if err == nil && t.partner != nil {
		if r.Kind == wire.FDMedia {
			return nil // Attach forwards it
		}
		return s.enqueue(tx, t.partner, r, store.Outgoing{Request: r}, expires)
	}
	if t.inSession {
		offered = nil // the session carries it
	}
	tx.After(func() {
		s.presence.expect(offered)
		s.hub.publish(offered, wire.Event{ID: stored.Seq, Request: &stored.Request})
	})
	return err
}

// splitHeld looks again, because a member may have affiliated since admission.
func splitHeld(tx *store.Tx, t *Transaction) (offered, held []string, err error) {
	if len(t.held) == 0 {
		return t.Recipients, nil, nil
	}
	affiliated, err := tx.Affiliations(t.Group.ID)
	offered = slices.Clone(t.Recipients)
	for _, user := range t.held {
		if affiliated[user] {
			offered = append(offered, user)
		} else {
			held = append(held, user)
		}
	}
	return offered, held, err
}

// Attach makes a stored file the content of a transaction that began without a
// content reference, so that its recipients can also download it.
func (s *Service) Attach(ctx context.Context, transaction string, f *store.File) error {
	return s.amend(ctx, transaction, func(tx *store.Tx, t *store.Transaction) error {
		t.FileID, t.Request.Content = f.ID, s.Reference(f)
		if err := tx.UpdateTransaction(t); err != nil {
			return err
		}
		return s.forwardUpload(tx, t)
	})
}
