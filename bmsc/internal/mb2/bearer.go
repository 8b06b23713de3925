package mb2

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"example.com/flutecast/bmsc/internal/link"
	"example.com/flutecast/bmsc/internal/store"
	"example.com/flutecast/internal/diameter"
)

const (
	lowestPriority = 15
	maxBearers     = 256 // of one peer
)

func refuseBearer(result uint32) diameter.AVP { return bearerResponse.Group(bearerResult.Uint(result)) }

func name(id store.BearerID) string { return fmt.Sprintf("%v/%d", id.TMGI, id.Flow) }

func class(qos store.QoS) link.Class {
	return link.Class{Guaranteed: qos.Guaranteed, Level: qos.ARP.Level, Capable: qos.ARP.Capable, Vulnerable: qos.ARP.Vulnerable}
}

// serveBearer answers an MBMS-Bearer-Request. Local is the address for a new bearer's port.
func (c *change) serveBearer(host string, r bearerRequest, local netip.Addr) diameter.AVP {
	if r.indication == indicationStart {
		return c.start(host, r, local)
	}
	i, result := c.find(host, r)
	if result != 0 {
		return refuseBearer(result)
	}
	id := c.read(host).Bearers[i].BearerID
	if r.indication == indicationStop { // 5.3.3
		c.end(host, id, "the peer stopped it")
	} else if result = c.update(host, i, r); result != 0 {
		return refuseBearer(result)
	}
	return bearerResponse.Group(append(encodeID(id), bearerResult.Uint(success))...)
}

// find returns the index of the bearer that a request names, or the result that says why there is none.
func (c *change) find(host string, r bearerRequest) (int, uint32) {
	if r.tmgi == nil || r.flow == nil {
		return 0, badCombination
	}
	if refusal := c.access(host, *r.tmgi); refusal != 0 {
		return 0, refusal
	}
	result := uint32(tmgiNotInUse)
	for i, b := range c.read(host).Bearers {
		if b.TMGI == *r.tmgi {
			if result = unknownFlow; b.Flow == *r.flow {
				return i, 0
			}
		}
	}
	return 0, result
}

func (c *change) overlaps(host string, id store.BearerID, area store.Area) bool {
	return slices.ContainsFunc(c.read(host).Bearers, func(b store.Bearer) bool {
		return b.TMGI == id.TMGI && b.Flow != id.Flow && overlap(area, b.Area)
	})
}

// start activates a bearer (5.3.2). Nothing changes before the last check has passed.
func (c *change) start(host string, r bearerRequest, local netip.Addr) diameter.AVP {
	b, result := c.describe(host, r)
	if result != 0 {
		return refuseBearer(result)
	}
	victims, fits := c.admit(b.QoS)
	if !fits {
		return refuseBearer(resourcesExceeded)
	}
	if r.tmgi == nil {
		b.TMGI = c.NewTMGI()
	}
	if b.Port, result = c.openFreePort(host, b, local); result != 0 {
		return refuseBearer(result)
	}
	if r.tmgi == nil {
		c.lend(host, b.TMGI)
	}
	for _, v := range victims {
		c.end(v.host, v.BearerID, "bearer "+name(b.BearerID)+" pre-empted it")
		c.notify(v.host, v.BearerID, eventTerminated)
	}
	p := c.edit(host)
	p.Bearers, p.LastFlow = append(p.Bearers, b), b.Flow
	c.tell("%s started bearer %s on %v", host, name(b.BearerID), b.Port)

	if result = success; !b.Start.IsZero() {
		result |= activationOngoing
	}
	response := append(encodeID(b.BearerID), encodeDuration(p.TMGIs[b.TMGI].Sub(c.now)), bearerResult.Uint(result),
		bmscAddress.Address(b.Port.Addr()), bmscPort.Uint(uint32(b.Port.Port())))
	if r.security { // the BM-SC decides, and has no DTLS
		response = append(response, mb2uSecurity.Uint(0))
	}
	return bearerResponse.Group(response...)
}

// describe checks a request to start, and returns the bearer that it asks for.
func (c *change) describe(host string, r bearerRequest) (b store.Bearer, result uint32) {
	if r.qos == nil || r.area == nil || r.qos.Maximum+r.qos.Guaranteed == 0 {
		return b, badCombination
	}
	p := c.read(host)
	b.Area, b.QoS = *r.area, *r.qos
	b.QoS.Maximum = cmp.Or(b.QoS.Maximum, b.QoS.Guaranteed)
	b.QoS.ARP = cmp.Or(b.QoS.ARP, store.ARP{Level: lowestPriority, Vulnerable: true})
	if r.start.After(c.now) {
		b.Start = r.start
	}
	// Identifiers go round, so that a late message about an ended bearer meets no new one.
	for b.Flow = p.LastFlow + 1; b.Flow == 0 || slices.ContainsFunc(p.Bearers, func(o store.Bearer) bool { return o.Flow == b.Flow }); {
		b.Flow++
	}
	expires := c.now.Add(c.Lifetime)
	if r.tmgi != nil {
		if refusal := c.access(host, *r.tmgi); refusal != 0 {
			return b, refusal
		}
		b.TMGI, expires = *r.tmgi, p.TMGIs[*r.tmgi]
	}
	switch {
	case b.QoS.Guaranteed > b.QoS.Maximum:
		return b, qosRejected
	case !b.Start.Before(expires):
		return b, badStartTime
	case c.overlaps(host, b.BearerID, b.Area):
		return b, overlappingArea
	case len(p.Bearers) >= maxBearers, r.tmgi == nil && len(p.TMGIs) >= c.MaxTMGIs:
		return b, resourcesExceeded
	}
	return b, 0
}

// update changes a bearer's area or ARP (5.3.4).
func (c *change) update(host string, i int, r bearerRequest) (result uint32) {
	b := c.read(host).Bearers[i]
	if r.area == nil && r.qos == nil {
		return badCombination
	}
	if b.Area = *cmp.Or(r.area, &b.Area); c.overlaps(host, b.BearerID, b.Area) {
		return overlappingArea
	}
	if asked, has := r.qos, b.QoS; asked != nil {
		if cmp.Or(asked.QCI, has.QCI) != has.QCI || cmp.Or(asked.Maximum, has.Maximum) != has.Maximum || cmp.Or(asked.Guaranteed, has.Guaranteed) != has.Guaranteed {
			return qosRejected
		}
		b.QoS.ARP = cmp.Or(asked.ARP, has.ARP)
	}
	c.edit(host).Bearers[i] = b
	return 0
}

func (c *change) end(host string, id store.BearerID, why string) {
	p := c.edit(host)
	p.Bearers = slices.DeleteFunc(p.Bearers, func(b store.Bearer) bool { return b.BearerID == id })
	c.tell("bearer %s of %s ended: %s", name(id), host, why)
}

type owned struct {
	host string
	store.Bearer
}

// admit reports whether the link can give a guarantee, and which bearers must end for
// it. A session that may be pre-empted is only slowed, so sessions give way first.
func (c *change) admit(qos store.QoS) (victims []owned, fits bool) {
	if c.LinkRate == 0 || qos.Guaranteed == 0 {
		return nil, true
	}
	yields := func(other link.Class) bool { return qos.ARP.Capable && other.Vulnerable && other.Level > qos.ARP.Level }
	short := qos.Guaranteed - c.LinkRate
	for _, session := range c.Sessions() {
		if !yields(session) {
			short += session.Guaranteed
		}
	}
	var candidates []owned
	for host := range c.records {
		for _, b := range c.read(host).Bearers {
			if short += b.QoS.Guaranteed; b.QoS.Guaranteed > 0 && yields(class(b.QoS)) {
				candidates = append(candidates, owned{host, b})
			}
		}
	}
	// The lowest priority goes first, and within it the largest, so that few do.
	slices.SortFunc(candidates, func(a, b owned) int {
		return cmp.Or(cmp.Compare(b.QoS.ARP.Level, a.QoS.ARP.Level), cmp.Compare(b.QoS.Guaranteed, a.QoS.Guaranteed), cmp.Compare(b.Port.Port(), a.Port.Port()))
	})
	for _, b := range candidates {
		if short > 0 {
			victims, short = append(victims, b), short-b.QoS.Guaranteed
		}
	}
	return victims, short <= 0
}
