package mcdata_test

import (
	"testing"

	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
)

func message(r wire.Request) wire.Request {
	r.Kind, r.Destination, r.Payload = wire.SDS, wire.ForUser, []byte("text")
	return r
}

func TestEmergencyStatesLastUntilCancelled(t *testing.T) {
	t.Parallel()
	s := newSystem(t, func(c *mcdata.Config) { c.Users[3].Supervisor = true })
	ctx, ann, cat := t.Context(), s.client("ann"), s.client("cat")
	states := make(chan wire.GroupState, 2)
	bob := s.listen("bob", func(c *mcdata.ListenConfig) { c.OnGroup = func(g wire.GroupState) { states <- g } })
	indicators := func(sender *mcdata.Client, r wire.Request) [3]bool {
		must(sender.Submit(ctx, message(r)))(t)
		got := next(t, bob.messages)
		return [3]bool{got.Emergency, got.Alert, got.ImminentPeril}
	}

	// Neither sender is affiliated: the indicators do that.
	refusal(t, failure(ann.Submit(ctx, message(wire.Request{Group: fire}))), wire.Forbidden, "group")
	equal(t, indicators(cat, wire.Request{Group: fire, ImminentPeril: true}), [3]bool{false, false, true})
	equal(t, indicators(ann, wire.Request{Group: fire, Emergency: true, Alert: true}), [3]bool{true, true, false})
	equal(t, indicators(ann, wire.Request{To: id("bob")}), [3]bool{true, false, false})
	equal(t, indicators(ann, wire.Request{Group: fire, ImminentPeril: true}), [3]bool{true, false, false})
	equal(t, indicators(cat, wire.Request{Group: fire}), [3]bool{})

	check(t, ann.CancelEmergency(ctx, ""))
	equal(t, indicators(ann, wire.Request{Group: fire}), [3]bool{})
	group := must(ann.Profile(ctx))(t).Groups[0]
	equal(t, group, wire.GroupState{ID: fire, Affiliated: true, Emergency: true, ImminentPeril: true, MaxFileSize: 4 << 30})

	refusal(t, cat.CancelEmergency(ctx, fire), wire.Forbidden, "group")
	check(t, ann.CancelEmergency(ctx, fire))
	group.Emergency = false
	equal(t, next(t, states), group)
	check(t, s.client("dan").CancelImminentPeril(ctx, fire))
	group.ImminentPeril = false
	equal(t, next(t, states), group)
}

func TestAnAliasResolvesToAHolderThatCanReceive(t *testing.T) {
	t.Parallel()
	const alias = "sip:duty/officer@example.org"
	s := newSystem(t, func(c *mcdata.Config) {
		c.Aliases = []mcdata.Alias{{ID: alias, Users: ids("ann", "bob", "cat", "dan")}}
		c.Users[3].Deny = []mcdata.Right{"receive-files"}
	})
	ctx, data := t.Context(), []byte("orders")
	for _, name := range []string{"bob", "cat", "dan", "ann"} {
		check(t, s.client(name).SetAlias(ctx, alias, true))
	}
	equal(t, must(s.client("ann").SendMessage(ctx, message(wire.Request{ToAlias: alias})))(t).Resolved, id("dan"))
	equal(t, s.sendFile("ann", data, wire.Request{ToAlias: alias}).Resolved, id("cat"))

	bob := s.listen("bob")
	equal(t, s.sendFile("ann", data, wire.Request{ToAlias: alias}).Resolved, id("bob"))
	equal(t, bob.expect(t, data).Request.To, id("bob"))

	check(t, s.client("bob").SetAlias(ctx, alias, false))
	equal(t, s.sendFile("ann", data, wire.Request{ToAlias: alias}).Resolved, id("cat"))
	equal(t, len(must(s.client("ann").History(ctx, mcdata.HistoryFilter{}))(t).Transactions), 4)
}
