package mbms

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"time"

	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/internal/server/core"
	"example.com/flutecast/mcdata/internal/server/store"
	"example.com/flutecast/mcdata/wire"
	"example.com/flutecast/xmb"
)

const (
	// qciMCData is the QoS class for mission critical data (TS 23.203 table 6.1.7).
	qciMCData = 70
	// contentBase starts every MBMS content URI. It names no host: a member that
	// needs unicast uses repair or the content reference.
	contentBase = "http://mcdata.invalid/"

	maintenanceInterval = 5 * time.Second
	closeTimeout        = time.Second
)

// arpLevel maps a priority to xMB's, in which 1 is the most urgent.
var arpLevel = map[wire.Urgency]int{wire.Emergency: 1, wire.ImminentPeril: 3, wire.Normal: 9}

// optionalFeatures are asked for in this order, until the BM-SC has a set. Without
// MCExtension a session has no priority. Without SaProfile it serves only if the
// BM-SC gives its announcement all the same.
var optionalFeatures = [][]xmb.Feature{{xmb.FeatureMCExtension, xmb.FeatureSaProfile}, {xmb.FeatureSaProfile}, {xmb.FeatureMCExtension}, {}}

var errNoAnnouncement = errors.New("the BM-SC gives no service announcement to pass on, for which it needs the xMB feature SaProfile")

// bearer is an MBMS user service with its one session.
type bearer struct {
	service      store.Service
	session      int
	pushURL      string
	announcement []byte
	standing     *standing // nil if the session is for one file
	extended     bool      // the BM-SC has Flutecast's extensions
	counted      bool      // against maxBroadcasts

	files *fileList
}

// fileList mirrors a Pull session's file-list, which a patch replaces whole.
type fileList struct {
	mu      sync.Mutex
	entries []xmb.File
}

// acquire returns the session for a transaction. Urgent files get one of their
// own even in a group with a pre-established session, because xMB gives
// priority to sessions and not to files.
func (b *Broadcaster) acquire(ctx context.Context, t *core.Transaction, patience time.Duration) (br *bearer, err error) {
	counted := t.Request.Urgency() == wire.Normal
	if counted && !b.count(1) {
		return nil, fmt.Errorf("%d broadcasts are under way", maxBroadcasts)
	}
	ctx, done := b.health.bound(ctx)
	defer done()
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if s := b.standingOf(t.Group); s != nil && counted {
		br, err = b.revive(ctx, s)
	} else {
		br, err = b.establish(ctx, t.Group, t.Request.Urgency(), time.Now().Add(b.core.Expiry))
	}
	if err == nil {
		if br.counted = counted; br.standing != nil {
			br.standing.users.Add(1)
		}
	} else if counted {
		b.count(-1)
	}
	return br, err
}

func (b *Broadcaster) count(delta int) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.running+delta > maxBroadcasts {
		return false
	}
	b.running += delta
	return true
}

func (b *Broadcaster) release(ctx context.Context, br *bearer) {
	if br.counted {
		b.count(-1)
	}
	if br.standing != nil {
		br.standing.users.Add(-1)
	} else {
		b.dispose(ctx, br.service)
	}
}

// establish creates a service and a session that is active from now until stop,
// or without end.
func (b *Broadcaster) establish(ctx context.Context, g *directory.Group, priority wire.Urgency, stop time.Time) (_ *bearer, err error) {
	mode, feature := xmb.IngestPull, xmb.FeatureFilePull
	if b.Flow == Push {
		mode, feature = xmb.IngestPush, xmb.FeatureFilePush
	}
	br := &bearer{files: &fileList{}}
	var agreed []xmb.Feature
	if br.service.ID, agreed, err = b.createService(ctx, feature); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			b.discard(br.service)
		}
	}()
	service, err := b.BMSC.PatchService(ctx, br.service.ID, xmb.Service{Names: []string{"MCData"}, AnnouncementMode: xmb.AnnounceProvider})
	if err != nil {
		return nil, err
	}
	br.service.ServiceID = service.ServiceID
	if err := b.core.Store.WriteAs(ctx, priority, func(tx *store.Tx) error { return tx.AddService(br.service) }); err != nil {
		return nil, err
	}
	if br.session, err = b.BMSC.CreateSession(ctx, br.service.ID); err != nil {
		return nil, err
	}
	patch := b.properties(g, mode, priority, stop)
	if !slices.Contains(agreed, xmb.FeatureMCExtension) {
		delete(patch, "mc-extension")
	}
	session, err := b.BMSC.PatchSession(ctx, br.service.ID, br.session, patch)
	if br.extended = session.Delivery != nil; br.extended && b.ExpectLoss > 0 {
		session, err = b.BMSC.PatchSession(ctx, br.service.ID, br.session, xmb.Session{Delivery: &xmb.Delivery{ExpectLoss: new(b.ExpectLoss * 100)}})
	}
	if err != nil {
		return nil, err
	}
	return br, b.read(ctx, br, session)
}

// createService returns a new service and its optional features. It starts with the set that worked last.
func (b *Broadcaster) createService(ctx context.Context, needed xmb.Feature) (id int, agreed []xmb.Feature, err error) {
	first := int(b.features.Load())
	for i := range optionalFeatures {
		set := (first + i) % len(optionalFeatures)
		agreed = optionalFeatures[set]
		id, err = b.BMSC.CreateService(ctx, append([]xmb.Feature{needed}, agreed...)...)
		if refusal, ok := errors.AsType[*xmb.Error](err); ok && refusal.Code == http.StatusPreconditionFailed {
			continue
		}
		if err == nil && b.features.Swap(int32(set)) != int32(set) {
			b.core.Logger.Info("the BM-SC lacks an optional xMB feature", "using", agreed)
		}
		break
	}
	return id, agreed, err
}

func (b *Broadcaster) properties(g *directory.Group, mode xmb.IngestMode, priority wire.Urgency, stop time.Time) map[string]any {
	files := xmb.FilesSession{IngestMode: mode}
	if mode == xmb.IngestPush {
		files.DisplayBaseURL = contentBase
	}
	patch := map[string]any{
		"session-type":  xmb.TypeFiles,
		"session-start": time.Now().Unix(),
		"session-stop":  nil,
		"files-session": files,
		"mc-extension": xmb.MCExtension{
			QCI: qciMCData, ARPPriority: arpLevel[priority],
			PreemptionCapable: new(priority != wire.Normal), PreemptionVulnerable: new(priority != wire.Emergency),
		},
	}
	if !stop.IsZero() {
		patch["session-stop"] = stop.Unix() + 1
	}
	if len(g.Areas) > 0 {
		patch["geographical-area"] = g.Areas
	}
	if b.Rate > 0 {
		patch["max-ingest-bitrate"] = float64(b.Rate) / 1000
	}
	return patch
}

// read takes from a session what the BM-SC has filled in.
func (b *Broadcaster) read(ctx context.Context, br *bearer, session xmb.Session) (err error) {
	if session.Files == nil || session.Files.SAFileURL == "" {
		return errNoAnnouncement
	}
	announcement, err := b.BMSC.Announcement(ctx, session.Files.SAFileURL)
	if err == nil {
		br.pushURL, br.announcement = session.Files.PushURL, announcement
	}
	return err
}

func notFound(err error) bool {
	refusal, ok := errors.AsType[*xmb.Error](err)
	return ok && refusal.Code == http.StatusNotFound
}

// discard disposes of a service without holding up the caller.
func (b *Broadcaster) discard(s store.Service) {
	b.core.Go(func(ctx context.Context) { b.dispose(ctx, s) })
}

// dispose deletes a service, or leaves that to maintain or to the next process.
func (b *Broadcaster) dispose(ctx context.Context, s store.Service) {
	if ctx.Err() != nil {
		ctx = b.closing()
	}
	call, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	current, err := b.BMSC.Service(call, s.ID)
	// A BM-SC that lost its data may have given the number to another service.
	if err == nil && (s.ServiceID == "" || current.ServiceID == s.ServiceID) {
		err = b.BMSC.DeleteService(call, s.ID)
	}
	if err == nil || notFound(err) {
		err = b.core.Store.Write(ctx, func(tx *store.Tx) error { return tx.DeleteService(s) })
	}
	if err != nil {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.leftover = append(b.leftover, s)
	}
}

// lastCalls returns a context for tidying up at the BM-SC while the server closes.
func lastCalls() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	time.AfterFunc(closeTimeout, cancel)
	return ctx
}
