package core

import (
	"context"
	"slices"

	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/internal/server/store"
	"example.com/flutecast/mcdata/wire"
)

// SetAffiliation makes the user join or leave one of its groups.
func (s *Service) SetAffiliation(ctx context.Context, u *directory.User, group string, affiliated bool) error {
	if _, err := groupOf(s.Directory(), u, group); err != nil {
		return err
	}
	return s.Store.Write(ctx, func(tx *store.Tx) error {
		if affiliated {
			return s.affiliate(tx, group, u.ID)
		}
		return tx.SetAffiliation(group, u.ID, false)
	})
}

// affiliate also offers the user the requests that were held for it.
func (s *Service) affiliate(tx *store.Tx, group, user string) error {
	if err := tx.SetAffiliation(group, user, true); err != nil {
		return err
	}
	held, err := tx.Held(group, user)
	if err != nil {
		return err
	}
	for _, t := range held {
		d := store.Delivery{Seq: tx.Next(), Report: wire.Report{TransactionID: t.Request.TransactionID, User: user, Status: wire.Pending, Time: now()}}
		if err := tx.UpdateDelivery(&d); err != nil {
			return err
		}
		tx.After(func() { s.hub.publish([]string{user}, wire.Event{ID: d.Seq, Request: &t.Request}) })
	}
	return nil
}

// Profile describes the user's groups, aliases and limits.
func (s *Service) Profile(u *directory.User) (p wire.Profile, err error) {
	p = wire.Profile{ID: u.ID, Groups: []wire.GroupState{}, Aliases: []wire.AliasState{}, MaxFileSize: s.MaxFileSize, MaxPayloadSize: s.MaxPayloadSize}
	for _, g := range s.Directory().Groups {
		if !g.Has(u.ID) {
			continue
		}
		state, err := s.groupState(s.Store.Reader, g)
		if err != nil {
			return p, err
		}
		if state.Affiliated, err = s.Store.Affiliated(g.ID, u.ID); err != nil {
			return p, err
		}
		p.Groups = append(p.Groups, state)
	}
	for _, a := range s.Directory().Aliases {
		if !slices.Contains(a.Users, u.ID) {
			continue
		}
		holders, err := s.holders(a.ID)
		if err != nil {
			return p, err
		}
		p.Aliases = append(p.Aliases, wire.AliasState{ID: a.ID, Active: slices.Contains(holders, u.ID)})
	}
	p.Emergency, err = s.inEmergency(u, false)
	return p, err
}
