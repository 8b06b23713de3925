package mb2

import (
	"strings"
	"time"

	"example.com/flutecast/bmsc/internal/store"
	"example.com/flutecast/internal/diameter"
)

// maxItems bounds the bearer requests of a GAR, the TMGIs in each of its
// lists, and the notices in a GNR, so that each message stays small.
const maxItems = 256

// request is a GCS-Action-Request (6.6.2). It is read whole before anything is done.
type request struct {
	origin, realm string
	heartbeat     bool
	restarts      *uint32
	allocation    *allocation
	deallocation  *[]store.TMGI // empty for all
	bearers       []bearerRequest
}

type allocation struct {
	number int
	renew  []store.TMGI
}

// bearerRequest has nil for what is absent.
type bearerRequest struct {
	indication uint32
	tmgi       *store.TMGI
	flow       *uint16
	area       *store.Area
	qos        *store.QoS // with a Level of 0 if it has no ARP
	start      time.Time
	security   bool
}

func parseRequest(m *diameter.Message) (request, error) {
	m.Require(diameter.AuthSessionState)
	m.Within(diameter.AuthSessionState, 0, noStateMaintained)
	m.Understand(tmgiAllocationRequest, tmgiDeallocationRequest, bearerRequestAVP, restartCounter)
	r := request{
		origin: strings.ToLower(m.Text(diameter.OriginHost)), realm: m.Text(diameter.OriginRealm),
		heartbeat: m.Features()&featureHeartbeat != 0, restarts: parseRestarts(m),
	}
	if route := m.All(diameter.RouteRecord); len(route) > 0 { // 5.2.1
		r.origin = strings.ToLower(string(route[0]))
	}
	items := len(m.All(bearerRequestAVP))
	if m.Has(tmgiAllocationRequest) {
		f := m.Group(tmgiAllocationRequest)
		f.Require(tmgiNumber)
		f.Understand(tmgiNumber, tmgiAVP)
		r.allocation = &allocation{int(min(f.Uint(tmgiNumber), 1<<24)), decodeTMGIs(f)}
		items = max(items, len(r.allocation.renew))
	}
	if m.Has(tmgiDeallocationRequest) {
		f := m.Group(tmgiDeallocationRequest)
		f.Understand(tmgiAVP)
		r.deallocation = new(decodeTMGIs(f))
		items = max(items, len(*r.deallocation))
	}
	if items > maxItems {
		return r, diameter.Errorf(diameter.UnableToComply, "a request may name up to %d bearers, and as many TMGIs in a list", maxItems)
	}
	for _, f := range m.Groups(bearerRequestAVP) {
		r.bearers = append(r.bearers, parseBearerRequest(f))
	}
	return r, m.Err()
}

func parseRestarts(m *diameter.Message) *uint32 {
	if n := m.Uint(restartCounter); m.Has(restartCounter) && m.Err() == nil {
		return &n
	}
	return nil
}

func parseBearerRequest(f diameter.Fields) bearerRequest {
	f.Require(startStopIndication)
	f.Understand(startStopIndication, tmgiAVP, flowIdentifier, qosInformation, serviceArea, startTime, mb2uSecurity, cellList)
	r := bearerRequest{
		indication: f.Within(startStopIndication, indicationStart, indicationUpdate),
		tmgi:       decodeFixed[store.TMGI](f, tmgiAVP, tmgiLength),
		flow:       decodeFixed[uint16](f, flowIdentifier, flowLength),
		area:       decodeArea(f),
		start:      f.Time(startTime),
		security:   f.Within(mb2uSecurity, 0, 1) == 1,
	}
	if f.Has(qosInformation) {
		r.qos = parseQoS(f.Group(qosInformation))
	}
	return r
}

// parseQoS passes over the members that are for unicast bearers.
func parseQoS(f diameter.Fields) *store.QoS {
	qos := &store.QoS{QCI: f.Uint(qosClassIdentifier), Maximum: int64(f.Uint(maxRequestedBandwidthDL)), Guaranteed: int64(f.Uint(guaranteedBitrateDL))}
	if f.Has(allocationRetentionPriority) {
		const enabled, disabled = 0, 1 // by default, vulnerable and not capable (TS 29.212 5.3.46, 5.3.47)
		arp := f.Group(allocationRetentionPriority)
		arp.Require(priorityLevel)
		qos.ARP = store.ARP{
			Level:      int(arp.Within(priorityLevel, 1, lowestPriority)),
			Capable:    arp.Within(preemptionCapability, enabled, disabled) == enabled && arp.Has(preemptionCapability),
			Vulnerable: arp.Within(preemptionVulnerability, enabled, disabled) == enabled,
		}
	}
	return qos
}

// unauthorized returns the responses to a request of which nothing is allowed.
func (r request) unauthorized() (avps []diameter.AVP) {
	if r.allocation != nil {
		avps = append(avps, tmgiAllocationResponse.Group(tmgiAllocationResult.Uint(unauthorized)))
	}
	if r.deallocation != nil {
		for _, t := range *r.deallocation {
			avps = append(avps, tmgiDeallocationResponse.Group(encodeTMGI(t), tmgiDeallocationResult.Uint(unauthorized)))
		}
	}
	for range r.bearers {
		avps = append(avps, refuseBearer(unauthorized))
	}
	return avps
}
