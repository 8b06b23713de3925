package flute

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/cespare/xxhash/v2"

	"example.com/flutecast/fec"
)

// Session is what a [Receiver] knows of one FLUTE session. Its fields are for reading.
type Session struct {
	Channel
	LastHeard time.Time     // of any packet
	LastData  time.Time     // of a packet that is not the FDT's
	Packets   uint64        // heard so far
	Closed    bool          // the last packet had the close-session flag
	Version   int           // of FLUTE, once an FDT came
	FDTErr    error         // why the last unusable FDT was so
	RepairURL string        // from the last FDT
	Backoff   time.Duration // from the last FDT; see [FDT]
	Files     int           // in the whole transfer; 0 if the sender does not say

	owner        *Receiver
	entries      entryTable
	versions     map[uint64]version // by hash of the location
	read         map[uint32]readInstance
	described    bool
	sourceFlag   bool // a packet that waits for an FDT has ROUTE's source packet indicator
	lastInstance uint32
	main         *Session // see borrow
	sweepAt      time.Time

	recentID toi
	recent   *entry
}

type transfer struct {
	layout
	file    File
	given   fec.OTI // by the FDT; EXT_FTI may have changed the file's
	object  Object  // nil until the description is complete
	fti     string  // the EXT_FTI that is known to agree
	started bool
	cost    int // towards maxDescribed
}

// descriptionCost is about the memory that a file's description takes. A compressed FDT can be a thousand times its packets.
func descriptionCost(f *File) int {
	const fixed, perURL = 512, 16
	cost := fixed + len(f.Location) + len(f.ContentType) + len(f.ContentEncoding) + len(f.ETag) + len(f.Encryption) + len(f.Signature)
	cost += len(f.Metadata) + len(f.Inline) + len(f.Stamp)
	for _, urls := range f.Alternates {
		for _, u := range urls {
			cost += perURL + len(u)
		}
	}
	return cost
}

// setTransfer gives an entry a transfer, or none, and keeps count of the memory.
func (r *Receiver) setTransfer(e *entry, t *transfer) {
	if e.transfer != nil {
		r.described -= e.transfer.cost
	}
	if e.transfer = t; t != nil {
		t.cost = descriptionCost(&t.file)
		r.described += t.cost
	}
}

type readInstance struct {
	hash    uint64
	expires int64
}

func (s *Session) lookup(id toi) *entry {
	if s.recent == nil || s.recentID != id {
		s.recentID, s.recent = id, s.entries.get(id)
	}
	return s.recent
}

// ROUTE reports whether the session's packets are those of ROUTE (RFC 9223), which
// shares FLUTE's header but has no FDT packets, so that no file will come of them.
func (s *Session) ROUTE() bool { return s.sourceFlag && !s.described && s.FDTErr == nil }

// Finish says that a file's object wants no more calls, not even Release.
func (s *Session) Finish(f *File) {
	if e := s.entries.get(toi{f.TOIHigh, f.TOI}); e != nil && e.fingerprint == fingerprint(f) {
		s.owner.setTransfer(e, nil)
	}
}

// Newest returns the TOI of the latest version of a location that an FDT has described.
func (s *Session) Newest(location string) (toi uint64, ok bool) {
	v, ok := s.versions[xxhash.Sum64String(location)]
	return v.id.low, ok
}

// Describe applies a description that came by another way than an FDT packet,
// unless the session already has one for that TOI.
func (r *Receiver) Describe(s *Session, f *File, expires, now time.Time) {
	if r.sessions[s.Channel] == s && s.entries.get(toi{f.TOIHigh, f.TOI}) == nil {
		r.describe(s, f, s.lastInstance, expires.Unix(), now, false)
	}
}

// Expect returns the session of a channel that an FDT has named by another way than
// its packets, or nil if Accept declines it. [Receiver.Describe] then takes the files.
func (r *Receiver) Expect(ch Channel, t *FDT, now time.Time) *Session {
	s := r.session(ch)
	if s != nil {
		s.described, s.LastHeard, s.RepairURL, s.Backoff, s.Files = true, now, t.RepairURL, t.Backoff, t.Total
	}
	return s
}

// describeAll applies the Files of an FDT instance. Where it lists a location
// twice, the order means nothing, and the higher TOI is the later version.
func (r *Receiver) describeAll(s *Session, files []File, instance uint32, expires int64, now time.Time) {
	latest := make(map[string]*File, len(files))
	for i := range files {
		f := &files[i]
		if other := latest[f.Location]; other == nil || cmp.Or(cmp.Compare(f.TOIHigh, other.TOIHigh), cmp.Compare(f.TOI, other.TOI)) > 0 {
			latest[f.Location] = f
		}
	}
	for _, outranked := range []bool{false, true} {
		for i := range files {
			if f := &files[i]; outranked == (latest[f.Location] != f) {
				r.describe(s, f, instance, expires, now, outranked)
			}
		}
	}
}

// Reopen forgets a file, so that the next FDT that names it leads to Open again.
func (r *Receiver) Reopen(s *Session, f *File) {
	id := toi{f.TOIHigh, f.TOI}
	if e := s.entries.get(id); e != nil && e.fingerprint == fingerprint(f) {
		r.setTransfer(e, nil)
		r.release(s, id)
		clear(s.read)
	}
}

// fingerprint covers what tells two files under one TOI apart.
func fingerprint(f *File) uint64 {
	b := binary.AppendVarint(make([]byte, 0, 256), f.ContentLength)
	for _, field := range [][]byte{[]byte(f.Location), f.MD5, f.XXH64, f.Signature, []byte(f.ContentEncoding)} {
		b = append(binary.AppendUvarint(b, uint64(len(field))), field...)
	}
	return xxhash.Sum64(b)
}

// describe applies one File of an FDT instance. An older version gets an entry
// too, so that its packets do not pass for those of an unknown file.
func (r *Receiver) describe(s *Session, f *File, instance uint32, expires int64, now time.Time, outranked bool) {
	id, print := toi{f.TOIHigh, f.TOI}, fingerprint(f)
	if id == (toi{}) {
		r.cfg.Open(s, *f) // only to report its Err
		return
	}
	e := s.entries.get(id)
	room := r.described+descriptionCost(f) <= r.maxDescribed
	if e != nil && (e.fingerprint != print || e.transfer.recoded(f)) {
		if t := e.transfer; room && t != nil && t.object != nil && adds(f, &t.file) && !t.recoded(f) {
			e.fingerprint, t.file.ContentLength = print, max(t.file.ContentLength, f.ContentLength)
			t.object.Release()
			t.object, t.started = nil, false
			merge(&t.file, f)
			r.setTransfer(e, t)
		} else {
			// A TOI changes its meaning only when numbering starts again.
			r.release(s, id)
			clear(s.versions)
			clear(s.read)
			e = nil
		}
	}
	if !room && (e == nil || e.passedOver) {
		r.stats.BadFDTs++
		s.FDTErr = fmt.Errorf("the descriptions of unfinished files take over %d bytes", r.maxDescribed)
		return
	}
	newest := !outranked && r.supersede(s, f, version{id, instance, expiryAt(expires)})
	if !newest && e != nil && !e.passedOver {
		return
	}
	if e == nil {
		if r.entries >= maxEntries {
			r.stats.BadFDTs++
			s.FDTErr = fmt.Errorf("over %d files are described at once", maxEntries)
			return
		}
		e, s.recent = s.entries.add(id), nil
		e.fingerprint, e.passedOver = print, true
		r.entries++
	}
	if newest && e.passedOver {
		e.passedOver = false
		r.setTransfer(e, &transfer{file: *f})
	}
	e.expires = max(e.expires, expiryAt(expires))
	if at := time.Unix(int64(e.expires)+1, 0); at.Before(s.sweepAt) {
		s.sweepAt = at
	}
	if t := e.transfer; t != nil && t.object == nil {
		if incomplete(f) == nil {
			t.file.OTI, t.given = f.OTI, f.OTI
		}
		if t.file.Err != nil || incomplete(&t.file) == nil {
			r.open(s, e)
		}
	}
	if t := e.transfer; t == nil || t.object != nil || r.held.hasFTI(s, id) {
		r.replay(s, id, now)
	}
}

// recoded reports whether a later description has other symbols for the file, as after a restart with other options.
func (t *transfer) recoded(later *File) bool {
	return t != nil && t.given.SymbolLength > 0 && incomplete(later) == nil &&
		(!sameLayout(later.OTI, t.given) || later.OTI.Dialect != t.given.Dialect)
}

// adds reports whether a later description only adds to an earlier one, or
// leaves things out, as RFC 6726 section 3.3 allows.
func adds(later, earlier *File) bool {
	agree := func(a, b []byte) bool { return a == nil || b == nil || string(a) == string(b) }
	return later.Location == earlier.Location && agree(later.MD5, earlier.MD5) && agree(later.XXH64, earlier.XXH64) &&
		agree(later.Signature, earlier.Signature) && later.ContentEncoding == earlier.ContentEncoding &&
		(later.ContentLength == earlier.ContentLength || min(later.ContentLength, earlier.ContentLength) < 0)
}

// merge takes the later description, and from the earlier what that lacks.
func merge(earlier, later *File) {
	merged := *later
	merged.ContentLength = max(merged.ContentLength, earlier.ContentLength)
	if merged.MD5 == nil {
		merged.MD5 = earlier.MD5
	}
	if merged.XXH64 == nil {
		merged.XXH64 = earlier.XXH64
	}
	if incomplete(later) != nil {
		merged.OTI = earlier.OTI
	}
	*earlier = merged
}

// supersede reports whether v is the newest version of the file, and if so retires the one before.
func (r *Receiver) supersede(s *Session, f *File, v version) bool {
	key := xxhash.Sum64String(f.Location)
	if old, ok := s.versions[key]; ok {
		// A lower ID with a later expiry comes from a sender that started again.
		behind := (v.instance-old.instance)&instanceMask > instanceMask/2 && v.expires <= old.expires
		switch {
		case behind:
			return old.id == v.id
		case old.id != v.id:
			r.release(s, old.id)
		}
	}
	s.versions[key] = v
	return true
}

// incomplete says which of the values that a transfer needs the description lacks.
func incomplete(f *File) error {
	const nor = " in the FDT, and no EXT_FTI in the packets"
	o := &f.OTI
	switch {
	case o.TransferLength == 0:
		return nil
	case o.TransferLength < 0:
		return errors.New("no Transfer-Length" + nor)
	case o.SymbolLength == 0:
		return errors.New("no symbol length" + nor)
	case o.ID.IsRaptor() && o.Blocks == 0:
		return errors.New("no scheme-specific FEC information" + nor)
	case !o.ID.IsRaptor() && o.MaxBlockLength == 0 && !errors.Is(o.Validate(), fec.ErrUnsupported):
		return errors.New("no source block length" + nor)
	}
	return nil
}

func (r *Receiver) open(s *Session, e *entry) {
	t := e.transfer
	if t.file.Err == nil {
		t.file.Err = t.file.OTI.Validate()
	}
	if t.file.Err == nil {
		t.layout = newLayout(t.file.OTI)
	}
	t.object = r.cfg.Open(s, t.file)
	if t.object == nil || t.file.Err != nil {
		t.object = nil
		r.setTransfer(e, nil)
	}
}

func (r *Receiver) release(s *Session, id toi) {
	e := s.entries.get(id)
	if e == nil {
		return
	}
	t := e.transfer
	r.setTransfer(e, nil)
	s.entries.remove(id)
	s.recent = nil
	r.entries--
	if t != nil && t.object != nil {
		t.object.Release()
	}
}

func (r *Receiver) sweep(s *Session, now time.Time) {
	next := now.Add(sessionIdle).Unix()
	for id, e := range s.entries.all() {
		if e.expires.passed(now) {
			r.release(s, id)
		} else {
			next = min(next, int64(e.expires)+1)
		}
	}
	for key, v := range s.versions {
		if s.entries.get(v.id) == nil {
			delete(s.versions, key)
		}
	}
	for id, in := range s.read {
		if in.expires < now.Unix() {
			delete(s.read, id)
		}
	}
	s.sweepAt = time.Unix(next, 0)
}
