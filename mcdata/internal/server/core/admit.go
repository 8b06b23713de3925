package core

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/wire"
)

// admit applies transmission and reception control, and fills in t. The sender
// is nil for a partner's user, whose own system has checked its rights.
func (s *Service) admit(ctx context.Context, sender *directory.User, t *Transaction) error {
	r := &t.Request
	if s.procedures[r.Kind] == nil {
		return wire.Errorf(wire.Invalid, "kind", "this server does not offer %s", r.Kind)
	}
	if sender != nil {
		if err := s.checkSender(sender, t); err != nil {
			return err
		}
	}
	if err := s.rank(t); err != nil {
		return err
	}
	if err := s.checkVolume(r); err != nil {
		return err
	}
	if r.Kind.IsFile() {
		s.clearWay(r.Urgency())
	}
	if sender == nil && r.ToAlias != "" {
		return s.resolveAlias(ctx, t) // before the file is copied
	}
	if err := s.checkContent(ctx, t); err != nil {
		return err
	}
	switch {
	case t.Group != nil:
		return s.findMembers(t)
	case r.ToAlias != "":
		return s.resolveAlias(ctx, t)
	}
	return s.findUser(t)
}

func (s *Service) checkSender(sender *directory.User, t *Transaction) error {
	r := &t.Request
	if err := MaySend(t.directory, sender.ID, r.Kind.IsFile(), r.Group); err != nil {
		return err
	}
	if err := s.markEmergency(sender, r); err != nil {
		return err
	}
	if err := s.checkAlias(sender, r.FromAlias); err != nil || r.Group == "" {
		return err
	}
	if t.Group = t.directory.Group(r.Group); r.Emergency || r.ImminentPeril {
		return nil // these two affiliate implicitly
	}
	if affiliated, err := s.Store.Affiliated(r.Group, sender.ID); err != nil || affiliated {
		return err
	}
	return forbidden("group", "the user is not affiliated to this group")
}

// checkVolume keeps a runaway client from filling the database.
func (s *Service) checkVolume(r *wire.Request) error {
	if r.Urgency() > wire.Normal {
		return nil
	}
	if reached, err := s.Store.HasSent(r.From, s.MaxRequests); err != nil || !reached {
		return err
	}
	return forbidden("", "transmission control: a user may send %d requests within %v", s.MaxRequests, s.Expiry)
}

func need(u *directory.User, right directory.Right) error {
	if !u.May(right) {
		return forbidden("", "transmission control: the user's profile denies %s", right)
	}
	return nil
}

// groupOf gives the same answer for a group that does not exist and one that
// the user is not in.
func groupOf(d *directory.Directory, u *directory.User, id string) (*directory.Group, error) {
	if g := d.Group(id); g != nil && g.Has(u.ID) {
		return g, nil
	}
	return nil, forbidden("group", "the user is not a member of such a group")
}

// maxFileSize takes a nil group for one-to-one.
func (s *Service) maxFileSize(g *directory.Group) int64 {
	return cmp.Or(cmp.Or(g, &directory.Group{}).MaxFileSize, s.MaxFileSize)
}

func (s *Service) checkContent(ctx context.Context, t *Transaction) error {
	r := &t.Request
	t.MaxSize = s.maxFileSize(t.Group)
	if len(r.Payload) > s.MaxPayloadSize && !t.inSession {
		return wire.Errorf(wire.TooLarge, "payload", "is above the maximum payload size for the signalling plane, %d bytes", s.MaxPayloadSize)
	}
	if r.Kind == wire.FD {
		if err := s.findContent(ctx, t); err != nil {
			return err
		}
	}
	if r.Content == nil {
		return nil
	}
	if r.Kind != wire.FD && r.Content.URL != "" {
		return wire.Errorf(wire.Invalid, "content.url", "is set by the server on the media plane")
	}
	if r.Content.Size > t.MaxSize {
		return protocol.TooLarge(t.MaxSize)
	}
	limit := cmp.Or(cmp.Or(t.Group, &directory.Group{}).MaxMandatorySize, s.MaxMandatorySize)
	if r.Mandatory && limit > 0 && r.Content.Size > limit {
		return forbidden("mandatory", "a download may be mandatory only up to %d bytes", limit)
	}
	return nil
}

func (s *Service) findUser(t *Transaction) error {
	r := &t.Request
	t.Recipients = []string{r.To}
	if t.partner = t.directory.PartnerOf(r.To); t.partner != nil {
		if !crossesSystems(r.Kind) && r.Kind != wire.FDMedia {
			return errNotForPartners
		}
		return nil
	}
	if t.directory.User(r.To) == nil {
		return wire.Errorf(wire.NotFound, "to", "no such user here or at a partner")
	}
	return MayReceive(t.directory, r.To, r)
}

// findMembers offers the request to the affiliated members, and holds it for
// those that have never connected. Members that left the group get nothing.
func (s *Service) findMembers(t *Transaction) error {
	r := &t.Request
	members := t.Group.Members
	if len(r.Members) > 0 {
		members = slices.Compact(slices.Sorted(slices.Values(r.Members)))
	}
	affiliations, err := s.Store.Affiliations(r.Group)
	if err != nil {
		return err
	}
	t.prevented = map[string][]string{}
	for _, id := range members {
		if !t.Group.Has(id) {
			return wire.Errorf(wire.Invalid, "members", "%.100q is not a member of the group", id)
		}
		affiliated, known := affiliations[id]
		switch reason := directory.Barred(t.directory.User(id), r); {
		case id == r.From:
		case known && !affiliated:
			if len(r.Members) > 0 {
				t.prevented[leftGroup] = append(t.prevented[leftGroup], id)
			}
		case reason != "":
			t.prevented[reason] = append(t.prevented[reason], id)
		case affiliated:
			t.Recipients = append(t.Recipients, id)
		default:
			t.held = append(t.held, id)
		}
	}
	if len(t.Recipients)+len(t.held) > 0 {
		return nil
	}
	reasons := append(slices.Sorted(maps.Keys(t.prevented)), "no other member is affiliated")
	return forbidden("group", "nobody can receive the request: %s", reasons[0])
}

const leftGroup = "the member has left the group"
