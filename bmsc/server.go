// Package bmsc is a broadcast-multicast service centre. Content providers hand it
// files over xMB, and it sends them by FLUTE on IP multicast, announces them, and
// serves repair and collects reports by HTTP. Peers that make their own packets
// can ask it for bearers over [MB2]. Toward the radio network it sends multicast,
// plain or in a tunnel, and has no SGmb.
//
// What it has acknowledged survives a crash.
package bmsc

// Locks are taken in this order: service.mu, session.mu, Server.mu.

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"example.com/flutecast/bmsc/internal/link"
	"example.com/flutecast/bmsc/internal/mb2"
	"example.com/flutecast/bmsc/internal/pool"
	"example.com/flutecast/bmsc/internal/sach"
	"example.com/flutecast/bmsc/internal/store"
	"example.com/flutecast/ingest"
	"example.com/flutecast/internal/bucket"
	"example.com/flutecast/internal/database"
	"example.com/flutecast/internal/dirlock"
	"example.com/flutecast/internal/disk"
	"example.com/flutecast/internal/status"
	"example.com/flutecast/internal/trust"
	"example.com/flutecast/xmb"
)

const (
	pushPath   = "/mbms/push/"     // key/name, for the provider
	publicPath = "/mbms/sessions/" // key/..., for receivers
	saFileName = "announcement"
)

// Server is the BM-SC. As an http.Handler it serves the paths under /xmb/ and /mbms/.
type Server struct {
	cfg       Config
	store     *store.Store
	spool     *ingest.Spool
	cache     *bucket.Cache // behind the spool; nil without a bucket
	space     disk.Space    // of the spool
	fetcher   *ingest.Fetcher
	manifests *ingest.Fetcher // outside the quota
	signer    *trust.Signer
	link      *link.Link
	pool      *pool.Pool
	sach      *sach.Channel
	mb2       *mb2.Server // nil unless configured
	xmb       http.Handler

	url                 atomic.Pointer[string] // see airURL
	networkFault        atomic.Pointer[error]  // as tendNetwork last found it
	crowded             atomic.Bool            // the disk is full, and no file can be spared
	counting, verifying turns

	ctx     context.Context //nolint:containedctx // the server's lifetime
	cancel  context.CancelFunc
	workers sync.WaitGroup
	closers []func() error // run in reverse
	close   func() error

	mu        sync.Mutex
	services  map[int]*service
	sessions  map[int]*session
	byKey     map[string]*session // by the path prefix that holds one of its keys
	providers map[string]*account
	retired   status.Counters // of deleted sessions
}

// Open starts a BM-SC, and resumes whatever its folder holds. The context bounds
// only the start.
func Open(ctx context.Context, cfg Config) (*Server, error) {
	cfg, err := cfg.withDefaults()
	if err != nil {
		return nil, err
	}
	s := &Server{
		cfg: cfg, link: link.New(cfg.LinkRate), counting: make(turns, 1), verifying: make(turns, 1),
		services: map[int]*service{}, sessions: map[int]*session{}, byKey: map[string]*session{}, providers: map[string]*account{},
	}
	s.ctx, s.cancel = context.WithCancel(context.WithoutCancel(ctx))
	s.link.Permit = database.TermOf(ctx).Held
	s.url.Store(&cfg.FallbackURL)
	s.networkFault.Store(new(error))
	s.close = sync.OnceValue(s.shutdown)
	s.xmb = xmb.NewHandler(xmb.HandlerConfig{
		Backend:  func(r *http.Request) (xmb.Backend, error) { return s.authenticate(r) },
		Features: []xmb.Feature{xmb.FeatureFilePush, xmb.FeatureFilePull, xmb.FeatureMCExtension, xmb.FeatureSaProfile, xmb.FeatureFileRepair},
		Logger:   cfg.Logger,
	})
	if err := s.open(ctx); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	status.Attach(ctx, status.Console{Status: s.snapshot, Focus: s.focus, Counts: s.counts, CancelFile: s.cancelFile, SetPriority: s.setPriority, MakeRoom: s.reclaim})
	return s, nil
}

func (s *Server) open(ctx context.Context) (err error) {
	if s.pool, err = pool.New(s.cfg.GroupPool, s.cfg.Port); err != nil {
		return err
	}
	if _, err := s.probe(s.cfg.GroupPool.Addr(), s.cfg.Tunnel); err != nil {
		return err
	}
	if s.cfg.SigningKey != "" {
		if s.signer, err = trust.LoadSigner(s.cfg.SigningKey); err != nil {
			return fmt.Errorf("signing key: %w", err)
		}
	}
	release, err := dirlock.Acquire(s.cfg.Dir)
	if err != nil {
		return err
	}
	s.closers = append(s.closers, func() error { release(); return nil })
	records, spool := filepath.Join(s.cfg.Dir, "bmsc.db"), filepath.Join(s.cfg.Dir, "spool")
	if err := database.CheckNotLost(ctx, records, spool, s.cfg.Logger); err != nil {
		return err
	}
	if s.store, err = store.Open(ctx, records, s.cfg.MaxHistory, s.cfg.Logger); err != nil {
		return err
	}
	s.closers = append(s.closers, s.store.Close)
	if s.store.Counter("pool") == 0 {
		// Two servers on one LAN are then unlikely to pick the same channels.
		s.store.SetCounter("pool", 1+rand.Int64N(1<<31)) //nolint:gosec // not a secret
	}
	state, err := s.store.Load(ctx)
	if err != nil {
		return err
	}
	if err := s.openCache(ctx, spool, state); err != nil {
		return err
	}
	if s.spool, err = ingest.OpenSpool(spool, s.cfg.SpoolQuota); err != nil {
		return err
	}
	if s.cache != nil {
		bucket.BackSpool(s.spool, s.cache)
	}
	s.space = disk.Space{Dir: spool, Keep: disk.Headroom(spool)}
	s.spool.Reclaim, s.spool.KeepFree = func(ctx context.Context, shortBy int64) { s.reclaim(ctx, shortBy) }, s.space.Keep
	s.fetcher = &ingest.Fetcher{Spool: s.spool, Client: s.cfg.HTTPClient}
	if err := s.openManifests(); err != nil {
		return err
	}
	if err := s.openSACH(); err != nil {
		return fmt.Errorf("announcement channel: %w", err)
	}
	if err := s.restore(state); err != nil || s.cfg.MB2 == nil {
		return err
	}
	if err := s.openMB2(ctx); err != nil {
		return fmt.Errorf("MB2: %w", err)
	}
	return nil
}

// restore builds all sessions before it starts any, so that the sweep cannot
// take a file that has just been pulled.
func (s *Server) restore(state store.State) error {
	for _, record := range state.Services {
		s.services[record.ID] = s.newService(record)
		s.account(record.Provider).services++
	}
	blobs := map[string]bool{}
	upgrading := !s.store.KnowsChannels() // the first schema has numbering only by session
	for _, record := range state.Sessions {
		n, err := s.services[record.Service].newSession(record)
		if err == nil {
			n.restore(state.Files[record.ID])
		}
		if err == nil && upgrading && record.Numbering != (store.Numbering{}) {
			err = n.takeNumbering()
		}
		if err != nil {
			return fmt.Errorf("restoring session %d: %w", record.ID, err)
		}
		for _, f := range n.files {
			blobs[f.Blob] = true
		}
		s.pool.Restore(n.id, pool.Channel{Group: record.Group, TSI: record.TSI}, n.use())
		s.account(n.provider).sessions++
		s.register(n)
	}
	if err := s.sweepSpool(blobs); err != nil {
		return err
	}
	var starting sync.WaitGroup // together, so that their numbering shares a few commits
	for _, n := range s.sessionsOf(store.Operator) {
		starting.Go(n.start)
	}
	starting.Wait()
	for _, v := range s.servicesOf(store.Operator) {
		v.startWebhook()
	}
	s.watch(s.tendDisk)
	s.watch(s.tendNetwork)
	return nil
}

// sweepSpool takes out the files that no record names.
func (s *Server) sweepSpool(named map[string]bool) error {
	var unclaimed []string
	err := s.spool.Sweep(func(name string) bool {
		if !named[name] {
			unclaimed = append(unclaimed, name)
		}
		return true
	})
	if err := errors.Join(err, database.SetAside(s.space.Dir, unclaimed, s.cfg.Logger)); err != nil {
		return err
	}
	return s.spool.Sweep(func(name string) bool { return named[name] })
}

// Close stops all sending and fetching, and frees the folder. Unfinished work
// goes on at the next Open.
func (s *Server) Close() error { return s.close() }

func (s *Server) shutdown() (err error) {
	s.mu.Lock() // see spawn
	s.cancel()
	s.mu.Unlock()
	s.workers.Wait()
	for _, closer := range slices.Backward(s.closers) {
		err = errors.Join(err, closer())
	}
	return err
}

// spawn runs work in a goroutine that Close waits for. The channel is closed when
// it has ended, or at once if the server is closing and work will not run.
func (s *Server) spawn(work func()) <-chan struct{} {
	done := make(chan struct{})
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		close(done)
		return done
	}
	s.workers.Go(func() {
		defer close(done)
		work()
	})
	return done
}

// ServeHTTP serves xMB-C, pushes, announcements, repair and reports. Providers
// are authenticated; receivers need only know a session's unguessable URL.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch {
	case s.ctx.Err() != nil:
		s.refuse(w, r, store.ErrClosed)
	case strings.HasPrefix(r.URL.Path, pushPath):
		if err := s.servePush(w, r); err != nil {
			s.refuse(w, r, err)
		}
	case strings.HasPrefix(r.URL.Path, publicPath):
		if n, rest := s.byPath(publicPath, r.URL.Path); n != nil {
			n.servePublic(w, r, rest)
		} else {
			s.refuse(w, r, xmb.Errorf(http.StatusNotFound, "no such session"))
		}
	default:
		s.xmb.ServeHTTP(w, r)
	}
}

func (s *Server) refuse(w http.ResponseWriter, r *http.Request, err error) {
	refusal, ok := errors.AsType[*xmb.Error](storeFault(err))
	if !ok {
		s.cfg.Logger.Error("request failed", "method", r.Method, "error", err)
		refusal = &xmb.Error{Code: http.StatusInternalServerError, Message: "the BM-SC failed; its log has the cause"}
	}
	refusal.ServeHTTP(w, r)
}

// storeFault tells a client that it may try again later, where that is so.
func storeFault(err error) error {
	switch {
	case errors.Is(err, store.ErrClosed), errors.Is(err, bucket.ErrUnavailable):
		return xmb.Errorf(http.StatusServiceUnavailable, "%v", err)
	case database.Full(err):
		return xmb.Errorf(http.StatusInsufficientStorage, "%v: %v", store.ErrUnavailable, disk.ErrFull)
	case disk.Short(err):
		return xmb.Errorf(http.StatusServiceUnavailable, "the BM-SC is short of resources at present; try again")
	case database.Passing(err):
		return xmb.Errorf(http.StatusServiceUnavailable, "%v; try again", database.ErrConcealed)
	}
	return err
}
