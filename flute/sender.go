package flute

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"time"

	"example.com/flutecast/fec"
)

// Forever is the number of rounds of a carousel.
const Forever = -1

const (
	defaultDatagram = 1472
	defaultLifetime = time.Hour
	minDatagram     = 256
	maxMBMSNumber   = math.MaxUint16
	maxTOI          = 1<<48 - 1
)

// SenderConfig sets up a [Sender]. Zero values mean the defaults.
type SenderConfig struct {
	TSI         uint64 // 0 is a TSI like any other
	Version     int    // of FLUTE: 1 (the default) or 2
	MBMS        bool   // keep to the download profile of TS 26.346
	MaxDatagram int    // largest UDP payload; 1472 by default
	Overhead    int    // bytes that lower layers add to a datagram

	ExpectLoss float64       // FDTs are protected for this loss, and for at least 10%
	PlainFDT   bool          // do not compress FDTs, and protect them by repetition alone
	Dialect    fec.Dialect   // for FDTs under Reed-Solomon
	Lifetime   time.Duration // of an FDT instance; an hour by default
	RepairURL  string        // of a Flutecast repair service, for the FDT
	Backoff    time.Duration // over which receivers spread their requests to it
	Files      int           // in the whole transfer, if that is known, so that receivers can tell when they have all
	Beacon     bool          // repeat the last FDT while idle, which leads late receivers to RepairURL

	FirstTOI      uint64 // to carry on from [Sender.Next]
	FirstInstance uint32 // likewise
	Forget        bool   // drop each file once it is sent, so that it cannot be repaired
}

// Validate reports a value that the wire format or the profile cannot carry.
func (c SenderConfig) Validate() error {
	switch {
	case c.TSI > maxTSI:
		return fmt.Errorf("TSI %d does not fit in 48 bits", c.TSI)
	case c.Version < 0 || c.Version > 2:
		return fmt.Errorf("FLUTE version %d does not exist; use 1 or 2", c.Version)
	case c.MBMS && c.TSI > maxMBMSNumber:
		return fmt.Errorf("TSI %d does not fit the 16 bits of the 3gpp profile (TS 26.346 §7.2.7)", c.TSI)
	case c.MBMS && c.Version == 2:
		return errors.New("the 3gpp profile uses FLUTE version 1 (TS 26.346 §7.2.0)")
	case c.MaxDatagram != 0 && c.MaxDatagram < minDatagram:
		return fmt.Errorf("datagrams of %d bytes are too small; the least is %d", c.MaxDatagram, minDatagram)
	}
	return nil
}

// MaxSymbolLength returns the longest symbol that fits in a datagram under a scheme.
func (c SenderConfig) MaxSymbolLength(id fec.EncodingID) int {
	header := Packet{TSI: c.TSI, TOI: max(c.FirstTOI, math.MaxUint32)}
	if c.MBMS {
		header.TOI = 1
	}
	return cmp.Or(c.MaxDatagram, defaultDatagram) - len(header.Append(nil)) - payloadIDLength(id)
}

// Content is the bytes of a transport object.
type Content interface {
	io.ReaderAt
	io.Closer
}

// ErrNotNow marks an error of [Source.Open] as a passing shortage. The file does not
// fail: its round is begun again later, and [Batch.Postponed] tells the caller to pause.
var ErrNotNow = errors.New("cannot open a file just now")

// Source is a file to send.
type Source struct {
	// File gets its OTI from Plan, and the next TOI unless it has one.
	File File
	// Plan comes from [fec.Policy.Plan].
	Plan fec.Plan
	// Open is called whenever the bytes are needed, and must fail if they changed.
	Open func() (Content, error)

	Priority   int           // a higher one pre-empts a lower one
	Rounds     int           // 0 means 1; see [Forever]
	RoundsDone int           // rounds that an earlier Sender completed
	RepairSent int           // repair symbols of each block that an earlier Sender used
	Interval   time.Duration // least time between the starts of two rounds

	Held  bool  // it has its TOI, but is not sent until it is added again without this
	Sieve Sieve // nil sends all of it
}

// EventKind tells what an [Event] is about.
type EventKind uint8

// A file is Started once. Each of its rounds ends in RoundSent, and the last also
// in Sent. One that Failed is dropped. Repaired ends a call to [Sender.Repair].
const (
	Started EventKind = iota + 1
	RoundSent
	Sent
	Failed
	Repaired
)

// Event is something that holds once its batch has been sent.
type Event struct {
	Kind     EventKind // says which other fields are set
	Location string    // of the file
	TOI      uint64    // of the file
	Round    int       // rounds completed
	Job      uint64    // for Repaired
	Err      error     // for Failed

	// RepairSent is the repair symbols of each block that the rounds have used.
	RepairSent int
}

// Batch is datagrams laid end to end. [Sender.Fill] reuses its memory.
type Batch struct {
	Data      []byte  // the UDP payloads
	Lengths   []int   // of each datagram in Data
	Events    []Event // to act on once Data has left
	Postponed error   // why Fill stopped early; see [ErrNotNow]

	SourceBytes int // of Data, in files' source symbols
	RepairBytes int // of Data, in files' repair symbols

	limit, room, overhead int
}

// fits reports whether a datagram may be added. The first always may.
func (b *Batch) fits(size int) bool {
	return len(b.Lengths) == 0 || size+b.overhead <= b.room
}

// add completes a datagram whose header was appended to Data from start on.
func (b *Batch) add(start int, symbol []byte) {
	b.Data = append(b.Data, symbol...)
	size := len(b.Data) - start
	b.Lengths = append(b.Lengths, size)
	b.room -= size + b.overhead
}

// object is a Source on its way.
type object struct {
	Source
	table     *table
	nextBlock int
	progress  int64 // payload bytes sent in this round
	roundAt   time.Time
	announced bool // Started has been reported
	removed   bool

	// Repair symbols are handed out in order, so that each is new to every receiver.
	// Rounds add to RepairSent, and multicast repair to this, by SBN.
	repairMore     map[int]int
	mostRepairMore int
	roundRepair    int // the most that a block has had in this round
}

func (o *object) finished() bool {
	return o.Rounds != Forever && o.RoundsDone >= max(o.Rounds, 1)
}

func (o *object) lastRound() bool {
	return o.Rounds != Forever && o.RoundsDone+1 >= o.Rounds
}

func (o *object) event(kind EventKind) Event {
	return Event{Kind: kind, Location: o.File.Location, TOI: o.File.TOI, Round: o.RoundsDone, RepairSent: o.RepairSent}
}

// Sender turns files into the datagrams of one FLUTE session.
type Sender struct {
	cfg        SenderConfig
	byLocation map[string]*object
	byTOI      map[uint64]*object
	nextTOI    uint64 // counts on where the TOI wraps
	pending    int    // objects with rounds to go

	sent    []sentEntry
	sentSeq uint64
	jobs    uint64

	schedule
	announcer
	protection protection
}

type sentEntry struct {
	seq uint64
	*object
}

// NewSender returns a Sender with nothing to send.
func NewSender(cfg SenderConfig) (*Sender, error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	cfg.Version = max(cfg.Version, 1)
	cfg.MaxDatagram = cmp.Or(cfg.MaxDatagram, defaultDatagram)
	cfg.Lifetime = cmp.Or(cfg.Lifetime, defaultLifetime)
	s := &Sender{cfg: cfg, byLocation: map[string]*object{}, byTOI: map[uint64]*object{}, nextTOI: max(cfg.FirstTOI, 1)}
	s.announcer = announcer{cfg: &s.cfg, nextInstance: cfg.FirstInstance}
	return s, nil
}

// Add queues a file and returns its description. It replaces a file of the same
// location, and keeps that file's TOI if nothing has changed.
func (s *Sender) Add(src Source) (File, error) {
	f := &src.File
	f.OTI = src.Plan.OTI
	if strings.HasPrefix(f.ETag, "W/") { // If-Match never meets a weak tag (TS 26.346 §9.3.6.2, RFC 9110 §13.1.1)
		f.ETag = ""
	}
	if src.RepairSent < 0 {
		return File{}, errors.New("RepairSent is negative")
	}
	if src.Sieve != nil && (src.Rounds > 1 || src.Rounds == Forever) || src.Sieve == nil && f.Unhashed() && !src.Held {
		return File{}, errors.New("a Sieve is for one round, and an unhashed file needs one")
	}
	if err := s.check(f); err != nil {
		return File{}, err
	}
	o := &object{Source: src}
	if old := s.byLocation[f.Location]; old != nil {
		if f.TOI == 0 && unchanged(&old.File, f) {
			o.File, o.RepairSent = old.File, old.RepairSent
		}
		s.remove(old)
	}
	if o.File.TOI == 0 || s.byTOI[o.File.TOI] != nil || o.File.TOI > s.highestTOI() {
		if uint64(len(s.byTOI)) >= s.highestTOI() {
			return File{}, fmt.Errorf("all %d TOIs of the session are in use", s.highestTOI())
		}
		o.File.TOI = s.takeTOI()
	}
	s.byLocation[f.Location], s.byTOI[o.File.TOI] = o, o
	if o.RoundsDone > 0 {
		s.logSent(o)
	}
	if !o.finished() {
		s.pending++
	}
	if !o.finished() && !o.Held {
		s.queueOf(o.Priority, sizeClass(o)).fresh.push(o)
	}
	return o.File, nil
}

func (s *Sender) check(f *File) error {
	if err := f.OTI.Validate(); err != nil {
		return err
	}
	most := s.cfg.MaxSymbolLength(f.OTI.ID)
	switch {
	case f.Location == "" || len(f.Location) > maxAttribute:
		return fmt.Errorf("a location must have 1 to %d bytes", maxAttribute)
	case f.ContentEncoding == "" && f.ContentLength >= 0 && f.ContentLength != f.OTI.TransferLength:
		return fmt.Errorf("ContentLength is %d, but the plan is for %d bytes, and there is no ContentEncoding; -1 leaves it out", f.ContentLength, f.OTI.TransferLength)
	case f.OTI.SymbolLength > most:
		return fmt.Errorf("symbols of %d bytes do not fit the MTU; at most %d do", f.OTI.SymbolLength, most)
	case s.cfg.MBMS && f.OTI.ID != fec.NoCode && f.OTI.ID != fec.Raptor:
		return fmt.Errorf("the 3gpp profile does not allow %v (TS 26.346 §7.2.2)", f.OTI.ID)
	case s.cfg.MBMS && f.ContentEncoding != "":
		return errors.New("the 3gpp profile does not allow a content encoding (TS 26.346 §L.4)")
	}
	return nil
}

func unchanged(a, b *File) bool {
	return a.XXH64 != nil && bytes.Equal(a.XXH64, b.XXH64) && bytes.Equal(a.MD5, b.MD5) && bytes.Equal(a.SHA256, b.SHA256) &&
		a.OTI == b.OTI && a.ContentType == b.ContentType && a.ContentEncoding == b.ContentEncoding &&
		a.ETag == b.ETag && a.Metadata == b.Metadata && slices.Equal(a.Alternates[0], b.Alternates[0])
}

func (s *Sender) highestTOI() uint64 {
	if s.cfg.MBMS {
		return maxMBMSNumber
	}
	return maxTOI
}

func (s *Sender) takeTOI() uint64 {
	for {
		toi := (s.nextTOI-1)%s.highestTOI() + 1
		s.nextTOI++
		if s.byTOI[toi] == nil {
			return toi
		}
	}
}

// Remove stops sending a file, and takes it out of the FDT.
func (s *Sender) Remove(location string) {
	if o := s.byLocation[location]; o != nil {
		s.remove(o)
	}
	s.unlist(location)
}

// Forget drops a file that was added with all its rounds done, as if it had
// been sent under [SenderConfig.Forget]. Unlike Remove, it changes no FDT.
func (s *Sender) Forget(location string) {
	if o := s.byLocation[location]; o != nil && o.finished() && !o.announced {
		s.remove(o)
	}
}

func (s *Sender) remove(o *object) {
	o.removed = true
	s.forget(o)
	if !o.finished() {
		s.pending--
	}
	if t := o.table; t != nil {
		t.stale = true
		if !o.finished() {
			t.active--
		}
	}
	if len(s.sent) > 2*len(s.byTOI) {
		s.sent = slices.DeleteFunc(s.sent, func(e sentEntry) bool { return e.removed })
	}
	s.resting = slices.DeleteFunc(s.resting, func(r *object) bool { return r == o })
}

func (s *Sender) forget(o *object) {
	delete(s.byLocation, o.File.Location)
	delete(s.byTOI, o.File.TOI)
}

func (s *Sender) logSent(o *object) {
	if !s.cfg.Forget {
		s.sentSeq++
		s.sent = append(s.sent, sentEntry{s.sentSeq, o})
	}
}

// Lookup returns the file at a location. Its RoundsDone is up to date, and
// RepairSent is that of the block that had most.
func (s *Sender) Lookup(location string) (Source, bool) {
	o := s.byLocation[location]
	if o == nil {
		return Source{}, false
	}
	src := o.Source
	src.RepairSent += o.mostRepairMore
	return src, true
}

// Sent lists up to limit files whose first round is over, in that order, from a
// cursor that starts at 0.
func (s *Sender) Sent(after uint64, limit int) (files []File, cursor uint64) {
	from, found := slices.BinarySearchFunc(s.sent, after, func(e sentEntry, seq uint64) int { return cmp.Compare(e.seq, seq) })
	if found {
		from++
	}
	cursor = after
	for _, e := range s.sent[from:] {
		if len(files) >= limit {
			break
		}
		if cursor = e.seq; !e.removed {
			files = append(files, e.File)
		}
	}
	return files, cursor
}

// Progress is how far one file has come.
type Progress struct {
	Location    string  // of the file
	TOI         uint64  // of this version
	Size        int64   // of the content
	Sent, Total int64   // bytes of the transport object, in the current or last round
	Round       int     // rounds completed
	OTI         fec.OTI // how it is coded
}

// Progress describes every file, by TOI.
func (s *Sender) Progress() []Progress {
	all := make([]Progress, 0, len(s.byTOI))
	for _, o := range s.byTOI {
		f := &o.File
		p := Progress{f.Location, f.TOI, f.ContentLength, min(o.progress, f.OTI.TransferLength), f.OTI.TransferLength, o.RoundsDone, f.OTI}
		if o.finished() {
			p.Sent = p.Total
		}
		all = append(all, p)
	}
	slices.SortFunc(all, func(a, b Progress) int { return cmp.Compare(a.TOI, b.TOI) })
	return all
}

// Pending returns the number of files that have rounds to go.
func (s *Sender) Pending() int { return s.pending }

// Next returns the FirstTOI and FirstInstance with which a successor would carry on.
func (s *Sender) Next() (toi uint64, instance uint32) { return s.nextTOI, s.nextInstance }

// Fill replaces b with the next datagrams, of at most limit bytes with their
// overhead, though at least one. If b comes back with no datagram and no event,
// nothing is due before wake; a zero wake means that nothing is.
func (s *Sender) Fill(b *Batch, now time.Time, limit int) (wake time.Time) {
	*b = Batch{Data: b.Data[:0], Lengths: b.Lengths[:0], Events: b.Events[:0], limit: limit, room: limit, overhead: s.cfg.Overhead}
	wake = s.wakeRested(now)
	for s.emitTables(b, now) {
		q := s.pick()
		if q == nil {
			if len(s.resting) == 0 && (!s.cfg.Beacon || !s.last.describes()) {
				return time.Time{}
			}
			if !now.Before(s.idleAt) {
				s.announceIdle(s.resting, now)
				continue
			}
			if len(s.resting) == 0 || s.idleAt.Before(wake) {
				return s.idleAt
			}
			return wake
		}
		if !s.serve(q, b, now) {
			break
		}
	}
	return now
}

// CloseSession queues packets that tell receivers that the session is over.
func (s *Sender) CloseSession(now time.Time) {
	s.cfg.Beacon = false
	s.announceClose(now)
}

// Renew has every FDT sent anew, with this in place of [SenderConfig.RepairURL]. It is
// for a sender whose address has changed, which receivers take for a new session.
func (s *Sender) Renew(repairURL string) {
	s.cfg.RepairURL = repairURL
	s.era++
}

// Abandon gives up the rounds and the repair that are still to be sent, for an early
// CloseSession. The files can still be looked up, but none may be added or removed.
func (s *Sender) Abandon() {
	s.Pause()
	s.queues, s.resting, s.pending, s.cfg.Beacon = nil, nil, 0, false
}

// Pause closes the files that are open. Fill opens them again.
func (s *Sender) Pause() {
	for _, q := range s.queues {
		if q.window != nil {
			q.window.closeParts()
		}
		if q.content != nil {
			q.content.Close() // a change shows when it is opened again
			q.content = nil
		}
	}
}
