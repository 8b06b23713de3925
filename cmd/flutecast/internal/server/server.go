// Package server joins the BM-SC, the MCData layer, the web console and the
// metrics behind one HTTP listener.
package server

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"example.com/flutecast/cmd/flutecast/internal/access"
	"example.com/flutecast/cmd/flutecast/internal/config"
	"example.com/flutecast/cmd/flutecast/internal/metrics"
	"example.com/flutecast/cmd/flutecast/internal/shared"
	"example.com/flutecast/internal/dirlock"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/mcdata"
)

const (
	defaultMaxConnections = 20_000
	defaultStall          = 30 * time.Second
	defaultStopTimeout    = 10 * time.Second
	// mcdataProvider owns the MCData layer's services. No configured name can equal it.
	mcdataProvider = "(mcdata)"
)

// ErrNoCredentials means that a server would be open to other machines.
var ErrNoCredentials = errors.New("credentials are required")

// Options are what a configuration file does not hold.
type Options struct {
	Logger  *slog.Logger
	Version string

	lease time.Duration // tests lengthen it
}

// Server is a running `flutecast serve`.
type Server struct {
	cfg       config.Config
	version   string
	log       *slog.Logger
	logBudget *rate.Limiter
	stall     time.Duration

	policy      *access.Policy
	mcdataToken string
	address     *address
	outbound    *outbound
	connections connectionLimit
	metrics     *metrics.Server
	routes      map[string]http.Handler // by the path's first segment
	page        http.Handler
	peers       reloadablePeers

	parts     atomic.Pointer[parts] // nil on a standby
	changing  sync.RWMutex          // held while parts are opened or reloaded
	directory mcdata.Config         // its users, groups, aliases and partners are those in force; under changing
	election

	http     *http.Server
	stopping context.Context //nolint:containedctx // ends when Shutdown begins
	stop     context.CancelFunc
	failed   chan error
	handling sync.RWMutex   // held for reading by each request
	closers  []func() error // run last to first
	shutdown sync.Once
}

// Start returns once the server answers. It runs until Shutdown, whatever becomes of ctx.
func Start(ctx context.Context, cfg config.Config, opts Options) (_ *Server, err error) {
	s := &Server{
		cfg:         cfg,
		version:     opts.Version,
		log:         cmp.Or(opts.Logger, slog.New(slog.DiscardHandler)),
		logBudget:   rate.NewLimiter(1, 20),
		stall:       cmp.Or(time.Duration(cfg.HTTP.StallTimeout), defaultStall),
		policy:      access.Open(),
		mcdataToken: rand.Text(),
		routes:      map[string]http.Handler{},
		failed:      make(chan error, 1),
	}
	s.connections.max = int64(cmp.Or(cfg.HTTP.MaxConnections, defaultMaxConnections))
	s.stopping, s.stop = context.WithCancel(context.Background())
	if cfg.Closed() {
		s.policy = access.Closed(s.credentials(cfg))
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, s.close())
		}
	}()
	listener, err := s.listen()
	if err != nil {
		return nil, err
	}
	if err := s.open(ctx, opts); err != nil {
		return nil, err
	}
	s.addPartRoutes()
	s.addOperatorRoutes()
	s.serve(listener)
	return s, nil
}

func (s *Server) open(ctx context.Context, opts Options) error {
	if err := s.openPeers(); err != nil {
		return err
	}
	if !s.cfg.Shared() {
		s.onClose(s.deactivate)
		return s.activate(ctx, nil)
	}
	if err := mcast.CheckInterface(s.cfg.Interface); err != nil { // a standby would find out too late
		return err
	}
	return s.join(ctx, opts)
}

// Check refuses what Start would refuse before it opens its state, and changes nothing.
func Check(ctx context.Context, cfg config.Config) error {
	if _, err := listenAddress(cfg); err != nil {
		return err
	}
	if err := mcast.CheckInterface(cfg.Interface); err != nil || !cfg.Shared() {
		return err
	}
	if err := shared.CheckCache(string(cfg.Data)); err != nil {
		return err
	}
	state, err := shared.Open(ctx, cfg)
	if err == nil {
		state.Close()
	}
	return err
}

func listenAddress(cfg config.Config) (*net.TCPAddr, error) {
	at, err := net.ResolveTCPAddr("tcp", cmp.Or(cfg.Listen, config.DefaultListen))
	if err != nil {
		return nil, err
	}
	public := ""
	if !at.IP.IsLoopback() {
		public = cfg.Listen
	} else if base, err := url.Parse(cfg.BaseURL); err == nil && base.Host != "" && !access.IsLoopbackHost(base.Host) {
		public = cfg.BaseURL
	}
	if public != "" && !cfg.Closed() {
		return nil, fmt.Errorf("%w to serve at %s, which other machines can reach: set %s, or give an operator, a provider or an MCData user a token in the configuration",
			ErrNoCredentials, public, config.OperatorTokenVariable)
	}
	return at, nil
}

// listen refuses a bad address before it touches the data folder.
func (s *Server) listen() (net.Listener, error) {
	if s.cfg.Data == "" {
		return nil, errors.New("no data folder is named")
	}
	at, err := listenAddress(s.cfg)
	if err != nil {
		return nil, err
	}
	tlsConfig, err := s.cfg.TLS.Config()
	if err != nil {
		return nil, err
	}
	if s.cfg.Shared() {
		if err := shared.CheckCache(string(s.cfg.Data)); err != nil {
			return nil, err
		}
	}
	release, err := dirlock.Acquire(string(s.cfg.Data))
	if err != nil {
		return nil, err
	}
	s.onClose(func() error { release(); return nil })
	listener, err := net.ListenTCP("tcp", at)
	if err != nil {
		return nil, err
	}
	s.onClose(func() error { _ = listener.Close(); return nil })
	if s.address, err = newAddress(s.cfg, listener.Addr().(*net.TCPAddr).AddrPort(), tlsConfig); err != nil {
		return nil, err
	}
	if s.outbound, err = newOutbound(s.address, s.cfg.Outbound); err != nil {
		return nil, err
	}
	s.onClose(func() error { s.outbound.close(); return nil })
	return listener, nil
}

func (s *Server) serve(listener net.Listener) {
	s.http = &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if !s.handling.TryRLock() {
				panic(http.ErrAbortHandler) // its connection has just been closed
			}
			defer s.handling.RUnlock()
			s.serveHTTP(w, r)
		}),
		TLSConfig:         s.address.listenerTLS(),
		ReadHeaderTimeout: min(headerTimeout, s.stall),
		IdleTimeout:       idleTimeout,
		MaxHeaderBytes:    maxHeaderBytes,
		HTTP2:             &http.HTTP2Config{WriteByteTimeout: s.stall},
		ConnContext:       mcdata.ConnContext,
		ConnState:         s.connections.track,
		ErrorLog:          slog.NewLogLogger(budgetHandler{s.log.Handler(), s.logBudget.Allow}, slog.LevelWarn),
	}
	if s.cfg.MCData.Policy.N5 != "" && s.address.tls == nil { // a PCF speaks only HTTP/2
		s.http.Protocols = new(http.Protocols)
		s.http.Protocols.SetHTTP1(true)
		s.http.Protocols.SetUnencryptedHTTP2(true)
	}
	go func() {
		if s.address.tls != nil {
			s.fail(s.http.ServeTLS(listener, "", ""))
		} else {
			s.fail(s.http.Serve(listener))
		}
	}()
	s.log.Info("serving", "url", s.URL(), "listen", s.address.bound.String(), "iface", cmp.Or(s.cfg.Interface, "loopback"), "credentials", s.cfg.Closed())
	s.warn()
}

// warn names the set-ups that work, but seldom as their operator meant.
func (s *Server) warn() {
	loopback := s.address.bound.Addr().IsLoopback()
	if !loopback && s.address.base().Scheme == "http" {
		s.log.Warn("tokens and files cross the network in the clear; configure tls")
	}
	tunnel := s.cfg.BMSC.Config().Tunnel
	if tunnel.IsValid() {
		s.log.Info("multicast goes into a tunnel", "to", tunnel)
	}
	if !loopback && s.cfg.Interface == "" && !tunnel.IsValid() {
		s.log.Warn("multicast stays on this machine; name an interface with --iface")
	}
	if loopback && (s.cfg.Interface != "" || tunnel.IsValid()) && s.cfg.BaseURL == "" {
		s.log.Warn("receivers on other machines cannot reach repair on a loopback address; see --listen")
	}
	if s.shared != nil && s.cfg.BaseURL == "" {
		s.log.Warn("the URLs that this server hands out will not work after a takeover; give all servers one --base-url, such as that of a load balancer")
	}
	if s.cfg.Closed() && s.cfg.Operator == (config.Credential{}) {
		s.log.Info("no operator is configured, so no one can read the metrics or the whole web console")
	}
}

// URL returns the server's base URL, without a trailing slash.
func (s *Server) URL() string { return s.address.base().String() }

func (s *Server) fail(err error) {
	select {
	case s.failed <- err:
	default: // Wait returns the first
	}
}

// Wait returns nil when ctx ends, or the error that stopped the server before that.
func (s *Server) Wait(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return nil
	case err := <-s.failed:
		return err
	}
}

// Shutdown stops taking requests, ends long polls, and lets the others finish
// within the stop timeout or until ctx ends. Then it closes everything. A server
// that has standbys waits only for a moment, so that one of them can take over.
func (s *Server) Shutdown(ctx context.Context) (err error) {
	s.shutdown.Do(func() {
		s.log.Info("stopping")
		grace := cmp.Or(time.Duration(s.cfg.HTTP.StopTimeout), defaultStopTimeout)
		if s.shared != nil {
			grace = min(grace, handoverGrace)
			defer s.hurry()()
		}
		ctx, cancel := context.WithTimeout(ctx, grace)
		defer cancel()
		s.stop()
		s.outbound.close() // a connection that was never used would count as busy
		if s.http.Shutdown(ctx) != nil {
			s.log.Warn("cutting off unfinished requests")
			_ = s.http.Close()
		}
		s.handling.Lock()
		err = s.close()
	})
	return err
}

func (s *Server) onClose(f func() error) { s.closers = append(s.closers, f) }

func (s *Server) close() (err error) {
	s.stop()
	for _, f := range slices.Backward(s.closers) {
		err = errors.Join(err, f())
	}
	return err
}
