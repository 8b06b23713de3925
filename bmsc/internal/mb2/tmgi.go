package mb2

import (
	"maps"
	"slices"
	"time"

	"example.com/flutecast/bmsc/internal/store"
	"example.com/flutecast/internal/diameter"
)

// access returns 0 if the TMGI is the peer's, and else the result that says why not.
func (c *change) access(host string, t store.TMGI) uint32 {
	for owner := range c.records {
		if _, held := c.read(owner).TMGIs[t]; held && owner == host {
			return 0
		} else if held {
			return unauthorized
		}
	}
	return unknownTMGI
}

// lend gives the peer a new TMGI.
func (c *change) lend(host string, t store.TMGI) {
	p := c.edit(host)
	if p.TMGIs == nil {
		p.TMGIs = map[store.TMGI]time.Time{}
	}
	p.TMGIs[t] = c.now.Add(c.Lifetime)
}

// allocate allocates and renews TMGIs (5.2.1).
func (c *change) allocate(host string, a allocation) diameter.AVP {
	var granted []diameter.AVP
	var result uint32
	for _, t := range a.renew {
		refusal := c.access(host, t)
		if result |= refusal; refusal == 0 {
			c.lend(host, t)
			granted = append(granted, encodeTMGI(t))
		}
	}
	room := max(c.MaxTMGIs-len(c.read(host).TMGIs), 0)
	if a.number > room {
		result |= tooManyTMGIs
	}
	for range min(a.number, room) {
		t := c.NewTMGI()
		c.lend(host, t)
		granted = append(granted, encodeTMGI(t))
	}
	if len(granted) > 0 || result == 0 {
		result |= success
		granted = append(granted, encodeDuration(c.Lifetime))
	}
	return tmgiAllocationResponse.Group(append(granted, tmgiAllocationResult.Uint(result))...)
}

// deallocate releases TMGIs, or with none named all of the peer's (5.2.2).
func (c *change) deallocate(host string, list []store.TMGI) (responses []diameter.AVP) {
	if len(list) == 0 {
		list = slices.Sorted(maps.Keys(c.read(host).TMGIs))
	}
	for _, t := range list {
		result := c.access(host, t)
		switch result {
		case 0:
			c.free(host, t, "the peer released it")
			result = success
		case unknownTMGI:
			result = unknownToDeallocate
		}
		responses = append(responses, tmgiDeallocationResponse.Group(encodeTMGI(t), tmgiDeallocationResult.Uint(result)))
	}
	return responses
}

// free ends a TMGI and its bearers, and returns those.
func (c *change) free(host string, t store.TMGI, why string) (ended []store.BearerID) {
	delete(c.edit(host).TMGIs, t)
	for _, b := range c.read(host).Bearers {
		if b.TMGI == t {
			ended = append(ended, b.BearerID)
		}
	}
	for _, id := range ended {
		c.end(host, id, "its TMGI is gone: "+why)
	}
	return ended
}

// withdraw is free where the peer did not ask for it, and must be told.
func (c *change) withdraw(host string, t store.TMGI, why string) {
	c.tell("%s lost TMGI %v: %s", host, t, why)
	c.notify(host, store.BearerID{TMGI: t}, 0)
	for _, id := range c.free(host, t, why) {
		c.notify(host, id, eventTerminated)
	}
}
