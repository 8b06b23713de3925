// Package repairserver answers the receivers of one FLUTE session over HTTP: file
// repair and reception reports (TS 26.346 clause 9), a catalog of the files sent,
// and multicast repair. docs/repair.md describes the protocol.
package repairserver

import (
	"cmp"
	"context"
	"crypto/hmac"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/netip"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/repairwire"
	"example.com/flutecast/internal/span"
	"example.com/flutecast/internal/stream"
	"example.com/flutecast/internal/trust"
)

// Defaults of Config.
const (
	DefaultBackoff = 20 * time.Millisecond
	DefaultBudget  = 1.5
)

const (
	workingMemory = 64 << 20 // for answers in progress; each transfer takes one chunk
	bodyMemory    = 16 << 20 // for the bodies of requests, before parsing
	chunkSize     = 256 << 10
	queueTime     = time.Second
	stallTime     = 30 * time.Second // for a body to arrive, or a chunk to leave
	maxQuery      = 16 << 10
)

// Source is the session whose files are repaired.
type Source interface {
	// Lookup finds a location's current version; sent means its first round is over.
	Lookup(location string) (file flute.File, sent bool, ok bool)
	// Open returns the transport object of exactly that version. Its error is an
	// fs.ErrNotExist if the version is gone for good; any other is taken to pass.
	Open(file flute.File) (interface {
		io.ReaderAt
		io.Closer
	}, error)
	// Sent lists the files whose first round is over, in that order. It may leave out the TOIs in skip.
	Sent(after uint64, limit int, skip span.Set) (files []flute.File, cursor uint64)
	// Multicast sends symbols, by TOI, at the session's rate, and returns once they have left.
	Multicast(ctx context.Context, needs map[uint64][]flute.Need) error
}

// Config sets up a Server. Only Source is required.
type Config struct {
	Source Source
	// Backoff is the window over which the receivers spread their requests.
	Backoff time.Duration
	// Budget is the most multicast repair that one version of a file gets, as a
	// share of its size. A negative value turns multicast repair off.
	Budget float64
	// Key, if set, must have authenticated every report and needs request.
	Key *trust.GroupKey
	// Receivers, if known, closes a gathering as soon as that many have asked.
	Receivers int
	// Progress keeps the counts for Server.Progress.
	Progress bool
	// Series, if set, is the same for each Server whose TOIs carry on from the last one's.
	Series string
	// ThisRunOnly refuses a report that says it is for an earlier server at this address.
	ThisRunOnly bool
	// Total returns the number of files in the whole transfer, or 0 if that is not known.
	Total func() int
	// Survey, if set, has its paths served too.
	Survey *Survey
	// OnProgress, if set, answers receivers that write a stream, or write to a pipe or device.
	OnProgress func(stream.Progress, netip.Addr) stream.Reply
	// OnStranger, if set, is told who sent a report without the Key.
	OnStranger func(id, name string, from netip.Addr)
	// OnReport is called concurrently. An error makes the receiver try again.
	OnReport func(repair.Report, netip.Addr) error
	Logger   *slog.Logger
}

// Stats counts since New.
type Stats struct {
	Requests       uint64
	Overloaded     uint64 // answered with 503
	Rejected       uint64 // malformed, too large or not authenticated
	Reports        uint64
	Rounds         uint64 // of multicast repair
	UnicastBytes   uint64 // in repair answers
	MulticastBytes uint64 // in the symbols ordered from the Source
}

// Server is an http.Handler. Mount it with http.StripPrefix.
type Server struct {
	cfg      Config
	log      *slog.Logger
	epoch    string // makes the cursors of an earlier run start over
	memory   *semaphore.Weighted
	bodies   *semaphore.Weighted
	encoding chan struct{} // repair symbols are computed for one block at a time
	paths    pathIndex
	rounds   *rounds
	progress *progress
	warning  rate.Sometimes

	requests, overloaded, rejected, reports, unicastBytes atomic.Uint64
}

// New returns a server, which runs nothing while no request is pending.
func New(cfg Config) *Server {
	cfg.Backoff, cfg.Budget = cmp.Or(cfg.Backoff, DefaultBackoff), cmp.Or(cfg.Budget, DefaultBudget)
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	if cfg.Total == nil {
		cfg.Total = func() int { return 0 }
	}
	return &Server{
		cfg: cfg, log: cfg.Logger, epoch: repairwire.NewEpoch(cfg.Series),
		memory: semaphore.NewWeighted(workingMemory), bodies: semaphore.NewWeighted(bodyMemory), encoding: make(chan struct{}, 1),
		rounds: newRounds(cfg), progress: newProgress(cfg.Receivers), warning: rate.Sometimes{First: 3, Interval: 10 * time.Second},
	}
}

// Close ends multicast repair and the survey, and answers those who wait for them. Unicast goes on.
func (s *Server) Close() {
	if s.rounds.close(); s.cfg.Survey != nil {
		s.cfg.Survey.Board.Close()
		s.cfg.Survey.Outlines.Close()
	}
}

// Stats returns the counters.
func (s *Server) Stats() Stats {
	return Stats{
		Requests: s.requests.Load(), Overloaded: s.overloaded.Load(), Rejected: s.rejected.Load(), Reports: s.reports.Load(),
		Rounds: s.rounds.count.Load(), UnicastBytes: s.unicastBytes.Load(), MulticastBytes: s.rounds.bytes.Load(),
	}
}

// Procedures describes, for an announcement, the server mounted at base.
func Procedures(base string, backoff time.Duration) repair.Procedures {
	base, backoff = strings.TrimSuffix(base, "/"), cmp.Or(backoff, DefaultBackoff)
	return repair.Procedures{
		Base:       base,
		RepairURIs: []string{base + repairwire.RepairPath}, RepairWindow: backoff,
		ReportURIs: []string{base + repairwire.ReportPath}, ReportWindow: backoff, ReportType: repair.RAck,
	}
}

// FileURL returns a file's Alternate-Content-Location on the server mounted at
// base, or "" if the location names no file.
func FileURL(base, location string) string {
	u, err := repair.FileURL(base, location)
	if err != nil {
		return ""
	}
	return u
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.requests.Add(1)
	if s.cfg.Progress {
		s.progress.heard(remote(r))
	}
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-cache")
	var (
		handle func(http.ResponseWriter, *http.Request)
		allow  string
	)
	switch path := "/" + strings.TrimPrefix(r.URL.Path, "/"); {
	case path == repairwire.RepairPath:
		handle, allow = s.serveSymbols, "GET, HEAD, POST"
	case strings.HasPrefix(path, repairwire.FilesPath):
		handle, allow = s.serveFile, "GET, HEAD"
	case path == repairwire.CatalogPath:
		handle, allow = s.serveCatalog, "GET, HEAD"
	case path == repairwire.ReportPath:
		handle, allow = s.serveReport, "POST"
	case path == repairwire.NeedsPath:
		handle, allow = s.serveNeeds, "POST"
	case path == stream.Path && s.cfg.OnProgress != nil:
		handle, allow = s.serveProgress, "POST"
	default:
		if handle, allow = s.surveyRoute(path); handle == nil {
			http.NotFound(w, r)
			return
		}
	}
	switch {
	case !strings.Contains(", "+allow+",", ", "+r.Method+","):
		w.Header().Set("Allow", allow)
		s.reject(w, http.StatusMethodNotAllowed, "use "+allow)
	case len(r.URL.RawQuery) > maxQuery:
		s.reject(w, http.StatusRequestURITooLong, fmt.Sprintf("the query is longer than %d bytes", maxQuery))
	default:
		handle(w, r)
	}
}

// remote is zero if the listener is not TCP.
func remote(r *http.Request) netip.Addr {
	from, _ := netip.ParseAddrPort(r.RemoteAddr)
	return from.Addr().Unmap()
}

// warn logs now and then, because every request can cause it.
func (s *Server) warn(message string, args ...any) {
	s.warning.Do(func() { s.log.Warn(message, args...) })
}

// reject ends its text with CRLF, as clause 9.3.7.1 asks.
func (s *Server) reject(w http.ResponseWriter, status int, text string) {
	s.rejected.Add(1)
	http.Error(w, text+"\r", status)
}

func (s *Server) overload(w http.ResponseWriter) {
	s.overloaded.Add(1)
	w.Header().Set("Retry-After", "1")
	http.Error(w, "the repair server is busy", http.StatusServiceUnavailable)
}

// admit reserves memory for a request. If none comes free soon it answers 503
// and returns nil.
func (s *Server) admit(w http.ResponseWriter, r *http.Request, bytes int64) (release func()) {
	if !s.memory.TryAcquire(bytes) {
		ctx, cancel := context.WithTimeout(r.Context(), queueTime)
		defer cancel()
		if s.memory.Acquire(ctx, bytes) != nil {
			s.overload(w)
			return nil
		}
	}
	return func() { s.memory.Release(bytes) }
}

// charged reads a body against the pool for bodies. It pays as the bytes come, so
// that a client which only announces a large body holds nothing.
type charged struct {
	io.Reader
	pool *semaphore.Weighted
	held int64
}

var errNoRoom = errors.New("no room for the body")

func (c *charged) Read(p []byte) (int, error) {
	n, err := c.Reader.Read(p)
	if !c.pool.TryAcquire(int64(n)) {
		return 0, errNoRoom
	}
	c.held += int64(n)
	return n, err
}

// withBody calls use with the request's body, or else answers the request. A
// macPath makes the body subject to the group key.
func (s *Server) withBody(w http.ResponseWriter, r *http.Request, limit int64, macPath string, use func([]byte)) {
	reader := &charged{Reader: http.MaxBytesReader(w, r.Body, limit), pool: s.bodies}
	defer func() { s.bodies.Release(reader.held) }()
	control := http.NewResponseController(w)
	_ = control.SetReadDeadline(time.Now().Add(stallTime)) // not every ResponseWriter has deadlines
	var body []byte
	var err error
	if r.ContentLength <= limit {
		body, err = io.ReadAll(reader)
	}
	switch _, over := errors.AsType[*http.MaxBytesError](err); {
	case over || r.ContentLength > limit:
		s.reject(w, http.StatusRequestEntityTooLarge, fmt.Sprintf("the body is larger than %d bytes", limit))
		return
	case errors.Is(err, errNoRoom):
		s.overload(w)
		return
	case err != nil:
		s.reject(w, http.StatusBadRequest, "the body broke off")
		return
	}
	_ = control.SetReadDeadline(time.Time{})
	if key := s.cfg.Key; key != nil && macPath != "" &&
		!hmac.Equal([]byte(r.Header.Get(repairwire.MACHeader)), []byte(repairwire.MAC(key, macPath, body))) {
		if macPath == repairwire.ReportPath {
			s.noteStranger(r, body)
		}
		s.reject(w, http.StatusForbidden, "the request is not authenticated with this session's group key")
		return
	}
	use(body)
}
