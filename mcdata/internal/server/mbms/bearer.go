package mbms

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/internal/server/core"
	"example.com/flutecast/mcdata/internal/server/store"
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
var arpLevel = map[core.Priority]int{core.Emergency: 1, core.ImminentPeril: 3, core.Normal: 9}

// bearer is an MBMS user service with its one session.
type bearer struct {
	service      store.Service
	session      int
	pushURL      string
	announcement []byte
	standing     bool
	counted      bool // against maxBroadcasts

	files *fileList
}

// fileList mirrors a Pull session's file-list, which a patch replaces whole.
type fileList struct {
	mu      sync.Mutex
	entries []xmb.File
}

// standing is a group's pre-established session.
type standing struct {
	group  *directory.Group
	mu     sync.Mutex
	bearer *bearer
}

// acquire returns the session for a transaction. Urgent files get one of their
// own even in a group with a pre-established session, because xMB gives
// priority to sessions and not to files.
func (b *Broadcaster) acquire(ctx context.Context, t *core.Transaction) (br *bearer, err error) {
	counted := t.Priority == core.Normal
	if counted && !b.count(1) {
		return nil, fmt.Errorf("%d broadcasts are under way", maxBroadcasts)
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	if s := b.standing[t.Group.ID]; s != nil && counted {
		br, err = b.revive(ctx, s)
	} else {
		br, err = b.establish(ctx, t.Group, t.Priority, time.Now().Add(b.core.Expiry))
	}
	if err == nil {
		br.counted = counted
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
	if !br.standing {
		b.dispose(ctx, br.service)
	}
}

// revive returns a copy of a pre-established session, after making it anew if
// the BM-SC no longer has it active.
func (b *Broadcaster) revive(ctx context.Context, s *standing) (*bearer, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if br := s.bearer; br != nil {
		session, err := b.BMSC.Session(ctx, br.service.ID, br.session)
		switch {
		case err != nil && !notFound(err):
			return nil, err
		case err != nil || session.State != xmb.StateActive || b.read(ctx, br, session) != nil:
			b.dispose(ctx, br.service)
			s.bearer = nil
		}
	}
	if s.bearer == nil {
		br, err := b.establish(ctx, s.group, core.Normal, time.Time{})
		if err != nil {
			return nil, err
		}
		br.standing, s.bearer = true, br
	}
	shared := *s.bearer
	return &shared, nil
}

// establish creates a service and a session that is active from now until stop,
// or without end.
func (b *Broadcaster) establish(ctx context.Context, g *directory.Group, priority core.Priority, stop time.Time) (_ *bearer, err error) {
	mode, feature := xmb.IngestPull, xmb.FeatureFilePull
	if b.Flow == Push {
		mode, feature = xmb.IngestPush, xmb.FeatureFilePush
	}
	br := &bearer{files: &fileList{}}
	if br.service.ID, err = b.BMSC.CreateService(ctx, feature, xmb.FeatureMCExtension, xmb.FeatureSaProfile); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			b.core.Go(func(ctx context.Context) { b.dispose(ctx, br.service) })
		}
	}()
	service, err := b.BMSC.PatchService(ctx, br.service.ID, xmb.Service{Names: []string{"MCData"}, AnnouncementMode: xmb.AnnounceProvider})
	if err != nil {
		return nil, err
	}
	br.service.ServiceID = service.ServiceID
	if err := b.core.Store.Write(ctx, func(tx *store.Tx) error { return tx.AddService(br.service) }); err != nil {
		return nil, err
	}
	if br.session, err = b.BMSC.CreateSession(ctx, br.service.ID); err != nil {
		return nil, err
	}
	session, err := b.BMSC.PatchSession(ctx, br.service.ID, br.session, b.properties(g, mode, priority, stop))
	if err != nil {
		return nil, err
	}
	return br, b.read(ctx, br, session)
}

func (b *Broadcaster) properties(g *directory.Group, mode xmb.IngestMode, priority core.Priority, stop time.Time) map[string]any {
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
			PreemptionCapable: new(priority != core.Normal), PreemptionVulnerable: new(priority != core.Emergency),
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
	if b.ExpectLoss > 0 {
		patch["x-delivery"] = xmb.Delivery{ExpectLoss: new(b.ExpectLoss * 100)}
	}
	return patch
}

// read takes from a session what the BM-SC has filled in.
func (b *Broadcaster) read(ctx context.Context, br *bearer, session xmb.Session) (err error) {
	if session.Files == nil || session.Files.SAFileURL == "" {
		return errors.New("the session has no sa-file-url")
	}
	br.pushURL = session.Files.PushURL
	br.announcement, err = b.BMSC.Announcement(ctx, session.Files.SAFileURL)
	return err
}

func notFound(err error) bool {
	refusal, ok := errors.AsType[*xmb.Error](err)
	return ok && refusal.Code == http.StatusNotFound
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

func (b *Broadcaster) endStanding(ctx context.Context) {
	for _, s := range b.standing {
		s.mu.Lock()
		if s.bearer != nil {
			b.dispose(ctx, s.bearer.service)
			s.bearer = nil
		}
		s.mu.Unlock()
	}
}

// maintain deletes leftover services and keeps the pre-established sessions up.
func (b *Broadcaster) maintain(ctx context.Context) {
	for wait := 100 * time.Millisecond; ; wait = min(4*wait, maintenanceInterval) {
		select {
		case <-ctx.Done():
			b.endStanding(ctx)
			return
		case <-time.After(wait):
		}
		b.mu.Lock()
		leftover := b.leftover
		b.leftover = nil
		b.mu.Unlock()
		for _, s := range leftover {
			b.dispose(ctx, s)
		}
		for _, s := range b.standing {
			call, cancel := context.WithTimeout(ctx, callTimeout)
			if _, err := b.revive(call, s); err != nil {
				b.core.Logger.Debug("no pre-established MBMS session yet", "group", s.group.ID, "error", err)
			}
			cancel()
		}
	}
}
