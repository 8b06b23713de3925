// Package mbms distributes group files over MBMS user services (TS 23.282 7.3.5
// and 7.5.2.10), as a content provider that speaks xMB to a BM-SC.
package mbms

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/internal/server/content"
	"example.com/flutecast/mcdata/internal/server/core"
	"example.com/flutecast/mcdata/internal/server/store"
	"example.com/flutecast/mcdata/wire"
	"example.com/flutecast/xmb"
)

// Flow is the way that a stored file reaches the BM-SC.
type Flow string

// The flows of 7.3.5.3.
const (
	Push   Flow = "push"   // the MCData server fetches the file and pushes it
	Pull   Flow = "pull"   // the MCData server fetches the file, and the BM-SC pulls it from there
	Direct Flow = "direct" // the BM-SC pulls from the content server, so the file is multicast in the clear
)

// ObjectsPath is where, under its base URL, the BM-SC pulls from the MCData server.
const ObjectsPath = "/mcdata/v1/broadcasts/"

const (
	// callTimeout bounds each step at the BM-SC; past it the group uses HTTP.
	callTimeout = 3 * time.Second
	// hurriedTimeout bounds all of them for a small or urgent file that leaves the path to us.
	hurriedTimeout = 200 * time.Millisecond
	// hurriedVolume is what such a file must cost by unicast for a broadcast to be quicker.
	hurriedVolume = 32 << 20
	// maxBroadcasts may be under way at once. Urgent ones are not counted.
	maxBroadcasts = 32
)

// Config has its defaults filled in.
type Config struct {
	BMSC         *xmb.Client
	Flow         Flow
	Clear        bool    // do not encrypt
	MinReceivers int     // in coverage, for "auto" to choose MBMS
	Rate         int64   // bits a second of payload; 0 leaves it to the BM-SC
	ExpectLoss   float64 // 0 leaves it to the BM-SC
	Signer       content.Signer
}

// Broadcaster chooses between MBMS and unicast, and runs the broadcasts.
type Broadcaster struct {
	Config
	core     *core.Service
	health   health
	news     news
	features atomic.Int32 // the set of optionalFeatures that the BM-SC took last
	closing  func() context.Context

	mu       sync.Mutex
	running  int
	standing map[string]*standing // by group
	objects  map[string]*object   // by name
	probes   map[string]*probe    // by content URI
	evidence map[string]evidence
	leftover []store.Service // to delete at the BM-SC
}

// New returns a Broadcaster whose background work ends with the service.
func New(service *core.Service, c Config) (*Broadcaster, error) {
	b := &Broadcaster{
		Config: c, core: service, standing: map[string]*standing{}, closing: sync.OnceValue(lastCalls),
		objects: map[string]*object{}, probes: map[string]*probe{}, evidence: map[string]evidence{},
	}
	b.health.set(true)
	b.news.wake = make(chan struct{}, 1)
	var err error
	if b.leftover, err = service.Store.Services(); err != nil {
		return nil, err
	}
	service.Go(b.maintain)
	service.Go(b.checkHealth)
	service.Go(b.followNews)
	return b, nil
}

// Procedure is FD using HTTP, or over MBMS where that is asked for or pays.
func (b *Broadcaster) Procedure(ctx context.Context, t *core.Transaction) (core.Carrier, error) {
	t.Receipt.Via = wire.ViaHTTP
	if cast := b.Plan(ctx, t); cast != nil {
		return cast, nil
	}
	return nil, nil
}

// Plan sets up a broadcast, or returns nil if the file should go by unicast. It
// puts the reason in t's receipt. The broadcast needs t.File only when it runs.
func (b *Broadcaster) Plan(ctx context.Context, t *core.Transaction) *Broadcast {
	asked := t.Request.Via == wire.ViaMBMS
	if t.Group == nil || !asked && t.Request.Via != wire.ViaAuto && t.Request.Via != "" {
		return nil
	}
	heard, unknown := b.survey(t.Recipients)
	tally := func() string { return fmt.Sprintf("%d of %d recipients hear multicast", heard, t.Receipt.Recipients) }
	size, patience := protocol.Size(&t.Request), callTimeout
	hurried := !asked && (size <= protocol.SmallSize || t.Request.Urgency() > wire.Normal)
	switch t.Receipt.Reason = b.Unavailable(); {
	case t.Receipt.Reason != "":
	case hurried && (heard < b.MinReceivers || size*int64(heard) < hurriedVolume):
		t.Receipt.Reason = "a small or urgent file does not wait for a broadcast"
	case !asked && heard+len(unknown) < b.MinReceivers:
		t.Receipt.Reason = fmt.Sprintf("fewer than %d recipients can hear multicast", b.MinReceivers)
	case hurried:
		patience = hurriedTimeout
	}
	if t.Receipt.Reason != "" {
		return nil
	}
	bearer, err := b.acquire(ctx, t, patience)
	if err != nil {
		b.core.Logger.Warn("no MBMS session; using unicast", "group", t.Group.ID, "error", err)
		if t.Receipt.Reason = "the BM-SC gave no MBMS session"; errors.Is(err, errNoAnnouncement) {
			t.Receipt.Reason = err.Error()
		}
		return nil
	}
	if !asked && heard < b.MinReceivers {
		heard += b.probe(ctx, bearer, b.core.WorthWaitingFor(unknown), b.MinReceivers-heard)
		if heard < b.MinReceivers {
			t.Receipt.Reason = tally()
			b.core.Go(func(ctx context.Context) { b.release(ctx, bearer) })
			return nil
		}
	}
	if t.Receipt.Via = wire.ViaMBMS; !asked {
		t.Receipt.Reason = "at least " + tally()
	}
	return b.newBroadcast(t, bearer, hurried)
}

// Object opens what the BM-SC pulls from the MCData server. It returns false if
// that is no longer on offer.
func (b *Broadcaster) Object(name string) (*io.SectionReader, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	o := b.objects[name]
	if o == nil {
		return nil, false
	}
	return o.reader(), true
}
