// Package core holds the procedures of the MCData server (TS 23.282), apart
// from any transport. Every request passes the same steps:
//
//	admit      the rules on the sender, alias, group, content and recipients (admit.go)
//	Procedure  what is particular to its kind; may start a Carrier for the content
//	commit     one durable write: emergency states, the transaction, a delivery a recipient (submit.go)
//	events     each recipient's stream gets its copy, now or when it connects (events.go)
//	reports    responses and reports go back to the sender (report.go)
//
// Admission works out the request's wire.Urgency, which every later step obeys.
package core

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	api "example.com/flutecast/mcdata/internal/core"
	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/internal/server/content"
	"example.com/flutecast/mcdata/internal/server/policy"
	"example.com/flutecast/mcdata/internal/server/store"
	"example.com/flutecast/mcdata/wire"
)

// Limits is the service configuration, with the defaults filled in.
type Limits struct {
	MaxFileSize      int64
	MaxMandatorySize int64
	MaxPayloadSize   int
	MaxRequests      int           // of one sender, within Expiry; emergencies may exceed it
	Expiry           time.Duration // of files, and of requests that nobody took
	History          time.Duration
	Aggregation      time.Duration // the longest that a report is kept back
	Reservation      time.Duration // the longest that an upload holds network resources
}

// Config is what a Service works with. Only Reserver and Policy may be nil.
type Config struct {
	Limits
	BaseURL   func() string // the machine's address may change
	Store     *store.Store
	LastEvent int64 // from store.Open
	Pool      *content.Pool
	Uploads   *content.Shaper
	Downloads *content.Shaper
	Reserver  api.Reserver
	Policy    *policy.Reserver
	Partners  PartnerLink
	Logger    *slog.Logger
}

// Transaction is a request that has passed admission.
type Transaction struct {
	Request    wire.Request
	Receipt    wire.Receipt     // a Procedure sets Via and Reason
	Group      *directory.Group // nil for one-to-one
	File       *store.File      // nil unless the request has a content reference
	Recipients []string         // those that are offered the request at once
	MaxSize    int64            // the maximum data size for FD that applies

	directory *directory.Directory // as it was when the request came
	held      []string             // members that have never affiliated
	prevented map[string][]string  // by reason
	partner   *directory.Partner   // the recipient's system, if not ours
	priority  int                  // requested in a partner's system
	copied    bool                 // File was fetched from a partner for this request
	inSession bool                 // a message in a short data session
}

// Procedure does what is particular to one kind of request, before anything is
// stored or sent. An error refuses the request. It may return a nil Carrier.
type Procedure func(ctx context.Context, t *Transaction) (Carrier, error)

// Carrier moves a transaction's content outside the signalling. It lives in
// memory only: once Run has returned, or after a restart, recipients get the
// request as it is stored.
type Carrier interface {
	// Offer adds to a recipient's copy of the request. The copy is shallow.
	Offer(user string, r *wire.Request)
	// Reported sees each stored response and report. It must not block.
	Reported(r wire.Report)
	// Run starts once the request is durable, and must return when ctx ends.
	Run(ctx context.Context)
	// Abort is called in place of Run if the request could not be stored.
	Abort()
}

// Service is the MCData server.
type Service struct {
	Config
	procedures map[wire.Kind]Procedure
	hub        hub
	presence   presence
	rules      atomic.Pointer[rules]
	outboxWake chan struct{}

	partnerWarning rate.Sometimes

	ctx     context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup

	mu           sync.Mutex
	carriers     map[string]Carrier       // by transaction
	admitting    map[string]chan struct{} // by transaction; closed when its admission ends
	reservations map[reservationKey]*reservation
}

// New returns a Service for FD using HTTP and short data on the signalling
// plane. Call Handle for other procedures, then Start.
func New(c Config, d *directory.Directory) *Service {
	s := &Service{
		Config:         c,
		procedures:     map[wire.Kind]Procedure{wire.FD: over(wire.ViaHTTP), wire.SDS: over(wire.ViaSignalling)},
		hub:            hub{head: c.LastEvent, streams: map[string][]*Stream{}},
		presence:       presence{owing: map[string]time.Time{}, asked: map[string]question{}, served: map[string]time.Time{}},
		outboxWake:     make(chan struct{}, 1),
		partnerWarning: rate.Sometimes{Interval: maxRetryWait},
		carriers:       map[string]Carrier{},
		admitting:      map[string]chan struct{}{},
		reservations:   map[reservationKey]*reservation{},
	}
	s.ctx, s.stop = context.WithCancel(context.Background())
	s.rules.Store(&rules{d, make(chan struct{})})
	return s
}

func over(via wire.Via) Procedure {
	return func(_ context.Context, t *Transaction) (Carrier, error) {
		if t.Request.Via == wire.ViaMBMS {
			t.Receipt.Reason = "this server has no BM-SC"
		}
		t.Receipt.Via = via
		return nil, nil
	}
}

// Handle sets the procedure for a kind of request.
func (s *Service) Handle(kind wire.Kind, p Procedure) { s.procedures[kind] = p }

// Start begins the timers, and forwarding to partners.
func (s *Service) Start() {
	s.Go(s.sweep)
	s.Go(s.forward)
	s.Go(s.applyRights)
}

// Go runs background work that Close ends and waits for. After Close, work is
// called at once with an ended context.
func (s *Service) Go(work func(context.Context)) {
	s.mu.Lock()
	closed := s.ctx.Err() != nil
	if !closed {
		s.workers.Go(func() { work(s.ctx) })
	}
	s.mu.Unlock()
	if closed {
		work(s.ctx)
	}
}

// Close ends the event streams, the carriers and the reservations.
func (s *Service) Close() {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.workers.Wait()
}

func (s *Service) carrier(transaction string) Carrier {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.carriers[transaction]
}

func (s *Service) setCarrier(transaction string, c Carrier) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if c == nil {
		delete(s.carriers, transaction)
	} else {
		s.carriers[transaction] = c
	}
}

func now() time.Time { return time.Now().UTC().Truncate(time.Millisecond) }

func forbidden(element, format string, args ...any) error {
	return wire.Errorf(wire.Forbidden, element, format, args...)
}
