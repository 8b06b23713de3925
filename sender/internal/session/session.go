// Package session drives one FLUTE session from files onto a paced socket.
package session

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/internal/listing"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/trust"
)

// Output takes datagrams: a socket or a capture.
type Output interface {
	Write(buf []byte, lengths []int) error
	MaxDatagram() int
	Dest() netip.AddrPort
}

// Pacer decides when a batch may leave.
type Pacer interface {
	// Burst returns the most wire bytes to put in the next batch.
	Burst() int
	Wait(ctx context.Context, wireBytes int) error
}

// Event and its kinds are those of the state machine. Repaired is not passed on.
type Event = flute.Event

// The kinds of [Event].
const (
	Started   = flute.Started
	RoundSent = flute.RoundSent
	Sent      = flute.Sent
	Failed    = flute.Failed
)

// Forever is the number of rounds of a carousel.
const Forever = flute.Forever

// Progress is how far one file has come.
type Progress = flute.Progress

// transferFailure is the probability with which a receiver at the expected loss
// may miss any file of a transfer. The rest of one in a thousand is the FDTs'.
const transferFailure = 0.0009

// Config describes a session. Only Output is required.
type Config struct {
	Output Output
	// Write, if set, stands before that of Output.
	Write   func(buf []byte, lengths []int) error
	Pacer   Pacer // nil sends as fast as Output takes
	TSI     uint64
	MBMS    bool // the 3gpp profile
	MD5     bool // give an unhashed file a Content-MD5 too
	Version int  // of FLUTE; 1 by default
	FEC     fec.Policy
	Signer  *trust.Signer // needs each Object's SHA256

	RepairURL string
	// Moved, if set, gives the RepairURL anew when the source address of Output has changed.
	Moved    func() string
	Backoff  time.Duration
	Lifetime time.Duration // of FDT instances
	Transfer

	FirstTOI      uint64
	FirstInstance uint32
	// Reserve stores the numbers to start from after a crash. It is called
	// before any number beyond the last reservation is used.
	Reserve func(nextTOI uint64, nextInstance uint32) error

	// OnEvent is called from Run, after the packets concerned have left. It may
	// call the Session, and holds up sending while it runs.
	OnEvent func(Event)
	Logger  *slog.Logger
	Clock   func() time.Time // time.Now by default
}

// Transfer is what a session does differently when its files are known in advance.
type Transfer struct {
	Files  int  // in all
	Beacon bool // repeat the last FDT while idle, for receivers that have no announcement
	Forget bool // drop sent files, where nothing will be repaired
	// Archive keeps sent files on disk for their repair. Each must have one round
	// and no TOI of its own, and Progress leaves them out. It does not apply to
	// the 3gpp profile, whose TOIs would come round again.
	Archive bool
	// Downtime is how long Run waits out a fault in which it can send nothing. 0 is for ever.
	Downtime time.Duration
	// Metadata, if set, returns that of a file, or nil.
	Metadata func(*flute.File) *listing.Metadata
}

// Stats counts what has been sent.
type Stats struct {
	Packets      int64
	WireBytes    int64 // with Ethernet, IP and UDP headers
	PayloadBytes int64 // files' source symbols
	RepairBytes  int64 // files' repair symbols
}

// Session is one FLUTE session. Its methods are safe for concurrent use, with one Run at a time.
type Session struct {
	cfg   Config
	wire  flute.SenderConfig
	kick  chan struct{}
	stall atomic.Pointer[stall]

	mu               sync.Mutex
	machine          *flute.Sender
	stats            Stats
	total            int // Transfer.Files
	finishing        bool
	closed           bool
	jobs             map[uint64]func() // called under mu, once the job has left
	shelf            *shelf            // with Config.Archive
	stamped          map[string]*stamped
	zeroRuns         int // in stamped
	reservedTOI      uint64
	reservedInstance uint32
	downtime         time.Duration
	metadata         func(*flute.File) *listing.Metadata
	failures         []Event // that unicast repair has met, for Run to report
	signedAt         time.Time

	source netip.AddrPort // Run's; of Output
	batch  flute.Batch    // Run's; not empty while it waits to be sent
}

// New checks the configuration and returns a session with nothing to send.
func New(cfg Config) (*Session, error) {
	if cfg.Clock == nil {
		cfg.Clock = time.Now
	}
	if cfg.Logger == nil {
		cfg.Logger = slog.New(slog.DiscardHandler)
	}
	if cfg.Write == nil {
		cfg.Write = cfg.Output.Write
	}
	cfg.FEC.MBMS = cfg.MBMS
	machine := flute.SenderConfig{
		TSI: cfg.TSI, Version: cfg.Version, MBMS: cfg.MBMS,
		MaxDatagram: cfg.Output.MaxDatagram(), Overhead: mcast.Overhead(cfg.Output.Dest().Addr()),
		ExpectLoss: lossCovered(cfg.FEC), PlainFDT: cfg.FEC.Code == fec.CodeNone, Dialect: cfg.FEC.Dialect,
		Lifetime: cfg.Lifetime, RepairURL: cfg.RepairURL, Backoff: cfg.Backoff,
		FirstTOI: cfg.FirstTOI, FirstInstance: cfg.FirstInstance,
	}
	if err := errors.Join(machine.Validate(), cfg.FEC.Validate(), fitSymbols(&cfg.FEC, machine)); err != nil {
		return nil, err
	}
	s := &Session{cfg: cfg, wire: machine, kick: make(chan struct{}, 1), jobs: map[uint64]func(){}, stamped: map[string]*stamped{}}
	s.moved()
	return s, s.Begin(cfg.Transfer)
}

// Begin takes the place of Config.Transfer. It must come before the first file.
func (s *Session) Begin(t Transfer) (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.downtime, s.metadata = t.Downtime, t.Metadata
	archive, wire := t.Archive && !s.cfg.MBMS, s.wire
	s.total = t.Files
	wire.Files, wire.Beacon, wire.Forget = t.Files, t.Beacon, t.Forget || archive
	if s.machine, err = flute.NewSender(wire); err != nil {
		return err
	}
	if s.reservedTOI, s.reservedInstance = s.machine.Next(); archive {
		s.shelf = newShelf(s.reservedTOI, s.cfg.Logger)
	}
	return nil
}

// lossCovered returns the loss that the files are protected for, so that FDTs are too.
func lossCovered(p fec.Policy) float64 {
	if p.FixedRepair {
		return p.Repair / (1 + p.Repair)
	}
	return p.ExpectLoss
}

// ForOthers reports whether a policy is one that people choose for receivers that others wrote.
func ForOthers(p fec.Policy) bool {
	return p.MBMS || p.Code == fec.CodeNone || p.Code == fec.CodeRS129
}

// fitSymbols checks the symbol length against the MTU, or picks one. The vector
// kernels work in steps of 64 bytes.
func fitSymbols(p *fec.Policy, machine flute.SenderConfig) error {
	const fdtExtensions = 28 // bytes of EXT_FDT, EXT_TIME and EXT_FTI
	id := fec.ReedSolomon
	if p.Code == fec.CodeRS129 {
		id = fec.SmallBlock
	}
	most := machine.MaxSymbolLength(id)
	if p.SymbolLength > most {
		return fmt.Errorf("symbols of %d bytes do not fit the MTU; at most %d do", p.SymbolLength, most)
	}
	if p.SymbolLength == 0 {
		if ForOthers(*p) {
			most -= fdtExtensions // for other receivers, FDTs have symbols of the same length
		}
		p.SymbolLength = most &^ 63
	}
	return nil
}

// Add queues files as one transfer, and returns their descriptions. A file
// replaces an earlier one of its location. On an error, those returned are queued.
func (s *Session) Add(objects ...Object) ([]flute.File, error) { return s.AddPart(1, objects...) }

// AddPart is Add for a share of a transfer, so that the repair is planned for all of it.
func (s *Session) AddPart(share float64, objects ...Object) ([]flute.File, error) {
	return s.addPart(share, objects, false)
}

func (s *Session) addPart(share float64, objects []Object, held bool) ([]flute.File, error) {
	lengths := make([]int64, len(objects))
	for i := range objects {
		lengths[i] = objects[i].Size
	}
	plans, err := s.cfg.FEC.Plan(lengths, transferFailure*share)
	if err != nil {
		return nil, err
	}
	sources := make([]flute.Source, len(objects))
	for i := range objects {
		if oti := objects[i].OTI; oti != (fec.OTI{}) {
			plans[i] = fec.Plan{OTI: oti}
		}
		if sources[i], err = objects[i].source(plans[i], held, s.cfg.Signer, s.signingTime()); err != nil {
			return nil, err
		}
		s.addMetadata(&sources[i].File)
	}
	defer s.wake()
	s.mu.Lock()
	defer s.mu.Unlock()
	files := make([]flute.File, 0, len(objects))
	if err := s.reserve(uint64(len(objects))); err != nil {
		return nil, err
	}
	for i, src := range sources {
		f, err := s.machine.Add(src)
		if err != nil {
			return files, fmt.Errorf("%s: %w", src.File.Location, err)
		}
		if f.Stamp != "" {
			s.stamped[f.Stamp] = &stamped{location: f.Location, version: objects[i].version()}
		}
		if files = append(files, f); s.shelf != nil {
			s.shelf.drop(f.Location)
			s.shelf.unsent[f.Location] = record{f, objects[i].version()}
		}
	}
	return files, nil
}

// signingTime never goes back, even if the clock does: receivers refuse a version that is older than theirs.
func (s *Session) signingTime() time.Time {
	if s.cfg.Signer == nil {
		return time.Time{}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.signedAt = s.signedAt.Add(time.Microsecond)
	if now := s.cfg.Clock().Round(0); now.After(s.signedAt) {
		s.signedAt = now
	}
	return s.signedAt
}

// reserve records numbers in strides, so that few files cost a write.
func (s *Session) reserve(tois uint64) error {
	const stride = 64
	toi, instance := s.machine.Next()
	if s.cfg.Reserve == nil || toi+tois <= s.reservedTOI && int32(instance-s.reservedInstance) <= 0 {
		return nil
	}
	toi, instance = toi+tois+stride, instance+stride
	if err := s.cfg.Reserve(toi, instance); err != nil {
		return fmt.Errorf("recording the session's numbering: %w", err)
	}
	s.reservedTOI, s.reservedInstance = toi, instance
	return nil
}

// Remove stops sending and repairing a file.
func (s *Session) Remove(location string) {
	defer s.wake()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.remove(location)
}

func (s *Session) remove(location string) {
	if s.machine.Remove(location); s.shelf != nil {
		s.shelf.drop(location)
	}
}

// Finish makes Run close the session and return once everything is sent.
func (s *Session) Finish() {
	defer s.wake()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.finishing = true
}

// Abandon is Finish without what is still to be sent.
func (s *Session) Abandon() {
	defer s.wake()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.machine.Abandon()
	s.finishing = true
}

// Protect adds the repair symbols that so many receivers with that loss are likely
// to need. One that is less likely than not to be needed waits until somebody asks.
func (s *Session) Protect(loss float64, receivers int) {
	const anyNeedsMore = 0.3
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.cfg.FEC.FixedRepair {
		s.machine.Protect(loss, anyNeedsMore/float64(max(receivers, 1)))
	}
}

func (s *Session) wake() {
	select {
	case s.kick <- struct{}{}:
	default:
	}
}

// Progress describes every file of the session.
func (s *Session) Progress() []Progress {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.machine.Progress()
}

// Locations yields the TOI and location of every file that can be repaired or is still to be sent.
func (s *Session) Locations(yield func(uint64, string) bool) {
	const page = 512
	for files, cursor := s.Sent(0, page, nil); len(files) > 0; files, cursor = s.Sent(cursor, page, nil) {
		for _, f := range files {
			if !yield(f.TOI, f.Location) {
				return
			}
		}
	}
	for _, p := range s.Progress() {
		if p.Round == 0 && !yield(p.TOI, p.Location) {
			return
		}
	}
}

// Total returns Transfer.Files.
func (s *Session) Total() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.total
}

// Pending returns the number of files that have rounds to go.
func (s *Session) Pending() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.machine.Pending()
}

// Stats returns the counts so far.
func (s *Session) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.stats
}

// Close closes the open files, and removes that of Transfer.Archive.
func (s *Session) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.machine.Pause(); s.shelf != nil {
		s.shelf.close()
	}
}
