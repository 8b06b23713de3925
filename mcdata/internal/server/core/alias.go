package core

import (
	"context"
	"slices"

	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/internal/server/store"
	"example.com/flutecast/mcdata/wire"
)

// SetAlias activates or deactivates a functional alias for the user.
func (s *Service) SetAlias(ctx context.Context, u *directory.User, alias string, active bool) error {
	if a, _ := s.Directory.Alias(alias); !slices.Contains(a.Users, u.ID) {
		return forbidden("alias", "the user may not use such a functional alias")
	}
	return s.Store.Write(ctx, func(tx *store.Tx) error { return tx.SetAlias(alias, u.ID, active) })
}

// holders lists the users for which an alias is active and still configured,
// the latest to activate it first.
func (s *Service) holders(alias string) ([]string, error) {
	a, _ := s.Directory.Alias(alias)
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

// resolveAlias selects among the holders that can receive the request: a
// connected one before the others, and then the latest to activate the alias.
func (s *Service) resolveAlias(t *Transaction) error {
	r := &t.Request
	holders, err := s.holders(r.ToAlias)
	if err != nil {
		return err
	}
	holders = slices.DeleteFunc(holders, func(id string) bool { return id == r.From || directory.Barred(s.Directory.User(id), r) != "" })
	if len(holders) == 0 {
		return wire.Errorf(wire.NotFound, "to-alias", "this functional alias is active for no other user that can receive the request")
	}
	t.Receipt.Resolved = holders[max(0, slices.IndexFunc(holders, s.Connected))]
	return nil
}
