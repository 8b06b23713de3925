package core

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/internal/server/store"
	"example.com/flutecast/mcdata/wire"
)

// SetAlias activates or deactivates a functional alias for the user.
func (s *Service) SetAlias(ctx context.Context, u *directory.User, alias string, active bool) error {
	if a, _ := s.Directory().Alias(alias); !slices.Contains(a.Users, u.ID) {
		return forbidden("alias", "the user may not use such a functional alias")
	}
	return s.Store.Write(ctx, func(tx *store.Tx) error { return tx.SetAlias(alias, u.ID, active) })
}

// holders lists the users for which an alias is active and still configured,
// the latest to activate it first.
func (s *Service) holders(alias string) ([]string, error) {
	a, _ := s.Directory().Alias(alias)
	users, err := s.Store.AliasHolders(alias)
	return slices.DeleteFunc(users, func(id string) bool { return !slices.Contains(a.Users, id) }), err
}

func (s *Service) checkAlias(sender *directory.User, alias string) error {
	if alias == "" {
		return nil
	}
	if holders, err := s.holders(alias); err != nil || slices.Contains(holders, sender.ID) {
		return err
	}
	return forbidden("from-alias", "this functional alias is not active for the user")
}

// resolveAlias selects among the holders that can receive the request: one that
// is in reach, or else connected, before the others, and then the latest to
// activate the alias. A partner resolves the aliases of its own domain.
func (s *Service) resolveAlias(ctx context.Context, t *Transaction) error {
	r := &t.Request
	if _, ours := t.directory.Alias(r.ToAlias); !ours {
		if p := t.directory.PartnerOf(r.ToAlias); p != nil {
			return s.resolveAtPartner(ctx, p, t)
		}
	}
	holders, err := s.holders(r.ToAlias)
	if err != nil {
		return err
	}
	holders = slices.DeleteFunc(holders, func(id string) bool { return id == r.From || t.directory.Withheld(id, r) != "" })
	if len(holders) == 0 {
		return wire.Errorf(wire.NotFound, "to-alias", "this functional alias is active for no other user that can receive the request")
	}
	connected := slices.DeleteFunc(slices.Clone(holders), func(id string) bool { return !s.Connected(id) })
	if len(connected) > 1 {
		t.Receipt.Resolved = s.firstInReach(ctx, connected, Grace(r.Urgency()))
	}
	t.Receipt.Resolved = cmp.Or(t.Receipt.Resolved, append(connected, holders...)[0])
	return nil
}

func (s *Service) resolveAtPartner(ctx context.Context, p *directory.Partner, t *Transaction) error {
	r := t.Request
	if r.Kind == wire.FDMedia && r.Content != nil {
		r = overHTTP(r)
		r.Content = &wire.Content{URL: s.BaseURL() + FilesPath, Size: r.Content.Size} // it is not uploaded yet
	}
	if !crossesSystems(r.Kind) {
		return errNotForPartners
	}
	receipt, err := s.Partners.Request(ctx, p, r)
	if final(err) {
		return err
	}
	if err == nil && t.directory.PartnerOf(receipt.Resolved) != p {
		err = errors.New("it named no user of its domain")
	}
	if err != nil {
		return wire.Errorf(wire.Unavailable, "to-alias", "partner %s did not resolve the alias: %v", p.Domain, err)
	}
	t.Receipt.Resolved = receipt.Resolved
	return nil
}
