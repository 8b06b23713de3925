// Package rx asks a PCRF for network resources, as the AF of TS 29.214.
package rx

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"time"

	"example.com/flutecast/internal/diameter"
	"example.com/flutecast/mcdata/internal/server/policy"
)

// Config says who we are, and where the PCRF is.
type Config struct {
	Address          string // HOST:PORT of the PCRF, or of an agent before it
	Host, Realm      string // ours
	DestinationRealm string
	APN              string
	Watchdog         time.Duration
	Logger           *slog.Logger
}

// AF is a policy.System.
type AF struct {
	cfg    Config
	node   *diameter.Node
	client *diameter.Client
	events policy.Events
}

// New returns an AF, which connects when it is run.
func New(c Config) *AF {
	af := &AF{cfg: c}
	af.node = &diameter.Node{
		Host: c.Host, Realm: c.Realm, Application: application, Vendors: []uint32{vendorETSI}, Watchdog: c.Watchdog, Logger: c.Logger,
		Handlers: map[uint32]diameter.Handler{commandReAuth: af.reAuth, commandAbortSession: af.abortSession},
	}
	af.client = diameter.NewClient(af.node, c.Address)
	return af
}

// Name implements policy.System.
func (*AF) Name() string { return "Rx" }

// Run implements policy.System.
func (af *AF) Run(ctx context.Context, events policy.Events) {
	af.events = events
	af.client.Run(ctx)
}

// Ready implements policy.System.
func (af *AF) Ready(ctx context.Context) error {
	_, err := af.client.Conn(ctx)
	return err
}

// NewID returns a Session-Id.
func (af *AF) NewID() string { return af.node.NewSession() }

func (af *AF) request(ctx context.Context, command uint32, id string, avps ...diameter.AVP) (*diameter.Message, error) {
	conn, err := af.client.Conn(ctx)
	if err != nil {
		return nil, err
	}
	return conn.Request(ctx, command, id, append([]diameter.AVP{diameter.DestinationRealm.Text(af.cfg.DestinationRealm)}, avps...)...)
}

// Open sends an AAR (4.4.1), and returns the identity of the PCRF that answered.
func (af *AF) Open(ctx context.Context, id string, f policy.Flow) (string, error) {
	answer, err := af.request(ctx, commandAA, id, af.describe(f)...)
	if result, ok := errors.AsType[*diameter.Error](err); ok {
		reason := cmp.Or(reasons[result.Code], "no reason is given")
		return "", &policy.Refusal{Reason: fmt.Sprintf("%s (Rx result %d)", reason, result.Code), Temporary: !result.Permanent()}
	}
	if err != nil {
		return "", err
	}
	if host := answer.Text(diameter.OriginHost); diameter.CheckIdentity(host) == nil {
		return host, nil
	}
	return "", nil
}

func (af *AF) describe(f policy.Flow) []diameter.AVP {
	filters := f.Filters()
	rate := func(n int64) uint32 { return uint32(min(n, math.MaxUint32)) }
	device := framedIPAddress.Bytes(f.Device.Addr().AsSlice())
	if f.Device.Addr().Is6() {
		device = framedIPv6Prefix.Bytes(append([]byte{0, 128}, f.Device.Addr().AsSlice()...)) // RFC 3162 2.3
	}
	avps := []diameter.AVP{
		afApplicationIdentifier.Text(policy.Application),
		mediaComponentDescription.Group(
			mediaComponentNumber.Uint(1),
			mediaSubComponent.Group(flowNumber.Uint(1), flowDescription.Text(filters[0]), flowDescription.Text(filters[1])),
			mediaType.Uint(mediaData),
			maxRequestedBandwidthUL.Uint(rate(f.Uplink)),
			maxRequestedBandwidthDL.Uint(rate(f.Downlink())),
			flowStatus.Uint(flowEnabled),
			reservationPriority.Uint(uint32(f.Priority)),
		),
		specificAction.Uint(lossOfBearer), specificAction.Uint(releaseOfBearer), specificAction.Uint(failedAllocation),
		diameter.Features(features),
		reservationPriority.Uint(uint32(f.Priority)),
		device,
		rxRequestType.Uint(initialRequest),
	}
	if af.cfg.APN != "" {
		avps = append(avps, calledStationID.Text(af.cfg.APN))
	}
	return avps
}

// Close sends an STR (4.4.4).
func (af *AF) Close(ctx context.Context, id, pcrf string) error {
	avps := []diameter.AVP{diameter.TerminationCause.Uint(logout)}
	if pcrf != "" {
		avps = append(avps, diameter.DestinationHost.Text(pcrf))
	}
	_, err := af.request(ctx, commandSessionTermination, id, avps...)
	if result, ok := errors.AsType[*diameter.Error](err); ok && result.Permanent() {
		if result.Code != diameter.UnknownSessionID {
			af.cfg.Logger.Warn("the PCRF refused to end a session", "error", err)
		}
		return nil
	}
	return err
}

// reAuth takes the events that the AAR subscribed to (4.4.6.2).
func (af *AF) reAuth(_ *diameter.Conn, m *diameter.Message) ([]diameter.AVP, error) {
	m.Require(specificAction)
	var cause string
	for _, action := range m.Uints(specificAction) {
		cause = cmp.Or(cause, losses[action])
	}
	return nil, af.notified(m, cause)
}

// abortSession takes the end of all of a session's bearers (4.4.6.1).
func (af *AF) abortSession(_ *diameter.Conn, m *diameter.Message) ([]diameter.AVP, error) {
	m.Require(abortCause)
	return nil, af.notified(m, cmp.Or(aborts[m.Uint(abortCause)], "the PCRF ended the session"))
}

func (af *AF) notified(m *diameter.Message, loss string) error {
	id := m.Text(diameter.SessionID)
	switch {
	case m.Err() != nil:
		return m.Err()
	case !af.events.Holds(id):
		return diameter.Errorf(diameter.UnknownSessionID, "no such session")
	case loss != "":
		m.Then = func() { af.events.Lost(id, loss) } // the STR must follow the answer
	}
	return nil
}
