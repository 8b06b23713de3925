package flute

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"example.com/flutecast/fec"
)

// Limits of one Receiver. Past them the oldest is dropped, or the newest refused and counted.
const (
	maxSessions  = 1024
	maxEntries   = 1 << 20
	maxDescribed = 256 << 20 // bytes in the descriptions of unfinished files
	sessionIdle  = time.Hour
)

// Channel identifies a session. RFC 6726 goes by source address and TSI alone,
// but some senders run unrelated sessions under one TSI, and a new source port
// is the one sure sign that a sender was restarted.
type Channel struct {
	Source, Dest netip.AddrPort // of the datagrams
	TSI          uint64         // from their LCT header
}

// Object takes the symbols of one file.
type Object interface {
	// Symbols takes one or more consecutive symbols that lie within the object.
	// They are whole, but for the padding of its last source symbol. data is
	// valid only during the call.
	Symbols(sbn, esi int, data []byte)
	// Ended says that the sender flagged the end of the object. More may still come.
	Ended()
	// Release says that the description expired or was replaced. No call follows.
	Release()
}

// ReceiverConfig connects a [Receiver] to its user.
type ReceiverConfig struct {
	// Accept selects sessions. If it is nil, all are taken.
	Accept func(Channel) bool
	// Open is called once for each file whose description is complete, and valid
	// unless its Err is set. It returns nil to have the file's packets ignored.
	Open func(*Session, File) Object
}

// ReceiverStats counts datagrams by their fate.
type ReceiverStats struct {
	Packets     uint64 // all
	Malformed   uint64 // not ALC, or at odds with their object's description
	Foreign     uint64 // of sessions that Accept declined
	Undescribed uint64 // dropped while waiting for an FDT
	BadFDTs     uint64 // instances that could not be read or were past a limit
	ExpiredFDTs uint64 // instances that had expired when they came
}

// Receiver sorts datagrams into sessions, reads their FDTs, and passes each
// file's symbols on. It keeps packets that come before their FDT.
type Receiver struct {
	cfg      ReceiverConfig
	sessions map[Channel]*Session
	recent   *Session
	stats    ReceiverStats
	entries  int
	held     holdBuffer
	tables   tableReader

	described, maxDescribed int // bytes
}

// NewReceiver returns a Receiver that knows no session.
func NewReceiver(cfg ReceiverConfig) *Receiver {
	return &Receiver{cfg: cfg, sessions: map[Channel]*Session{}, maxDescribed: maxDescribed}
}

// Stats returns the counts so far.
func (r *Receiver) Stats() ReceiverStats { return r.stats }

// Push takes one datagram, and does not keep it. It returns the session that the
// datagram belongs to, or nil.
func (r *Receiver) Push(source, dest netip.AddrPort, datagram []byte, now time.Time) *Session {
	r.stats.Packets++
	var p Packet
	if p.Parse(datagram) != nil {
		r.stats.Malformed++
		return nil
	}
	s := r.session(Channel{source, dest, p.TSI})
	if s == nil {
		r.stats.Foreign++
		return nil
	}
	s.LastHeard, s.Closed = now, p.CloseSession
	s.Packets++
	switch {
	case p.TOI|p.TOIHigh != 0:
		s.LastData = now
		r.data(s, &p, datagram, now)
	case p.Version != 0 && len(p.Payload) > 0:
		r.table(s, &p, now)
	}
	return s
}

func (r *Receiver) session(ch Channel) *Session {
	if r.recent != nil && r.recent.Channel == ch {
		return r.recent
	}
	s := r.sessions[ch]
	if s == nil {
		if r.cfg.Accept != nil && !r.cfg.Accept(ch) {
			return nil
		}
		if len(r.sessions) >= maxSessions {
			r.drop(r.leastWanted())
		}
		s = &Session{Channel: ch, owner: r, entries: entryTable{}, versions: map[uint64]version{}, read: map[uint32]readInstance{}}
		r.sessions[ch] = s
	}
	r.recent = s
	return s
}

// leastWanted prefers sessions without files, so that stray packets cannot push out a transfer.
func (r *Receiver) leastWanted() (worst *Session) {
	for _, s := range r.sessions {
		empty := len(s.entries) == 0
		if worst == nil || empty && len(worst.entries) > 0 ||
			empty == (len(worst.entries) == 0) && s.LastHeard.Before(worst.LastHeard) {
			worst = s
		}
	}
	return worst
}

// Drop forgets the sessions that match, and releases their objects.
func (r *Receiver) Drop(match func(Channel) bool) {
	for ch, s := range r.sessions {
		if match(ch) {
			r.drop(s)
		}
	}
}

func (r *Receiver) drop(s *Session) {
	for id := range s.entries.all() {
		r.release(s, id)
	}
	r.stats.Undescribed += r.held.discard(func(q *heldQueue) bool { return q.session == s })
	r.tables.discard(func(a *assembly) bool { return a.session == s })
	delete(r.sessions, s.Channel)
	r.recent = nil
}

// Expire releases what has expired. Call it about once a second.
func (r *Receiver) Expire(now time.Time) {
	for _, s := range r.sessions {
		if !now.Before(s.sweepAt) {
			r.sweep(s, now)
		}
		if len(s.entries) == 0 && now.Sub(s.LastHeard) > sessionIdle {
			r.drop(s)
		}
	}
	r.stats.Undescribed += r.held.discard(func(q *heldQueue) bool { return now.Sub(q.lastAt) > holdTime })
	r.tables.discard(func(a *assembly) bool { return now.Sub(a.lastAt) > holdTime })
}

func (r *Receiver) data(s *Session, p *Packet, datagram []byte, now time.Time) {
	id := toi{p.TOIHigh, p.TOI}
	e := s.lookup(id)
	if e != nil && e.expires.passed(now) {
		r.release(s, id)
		e = nil
	}
	if e == nil {
		if e = r.borrow(s, id); e == nil {
			r.hold(s, id, p, datagram, now)
			return
		}
	}
	t := e.transfer
	if t == nil {
		return
	}
	if len(p.FTI) > 0 && !r.applyFTI(s, e, p) {
		r.stats.Malformed++
		return
	}
	if t.object == nil {
		if e.transfer != nil {
			r.hold(s, id, p, datagram, now)
		}
		return
	}
	if len(p.Payload) > 0 && !t.deliver(p.Payload) {
		r.stats.Malformed++
		return
	}
	if p.CloseObject && e.transfer != nil {
		t.object.Ended()
	}
}

func (t *transfer) deliver(payload []byte) bool {
	sbn, esi, data, err := ParsePayloadID(payload, t.oti.ID)
	if err != nil {
		return false
	}
	if len(data) == 0 || t.oti.TransferLength == 0 {
		return true
	}
	data, ok := t.fit(sbn, esi, data)
	if ok {
		t.started = true
		t.object.Symbols(sbn, esi, data)
	}
	return ok
}

// borrow finds the description for a further channel of a session, which has no
// FDT of its own. It takes only files with a digest, in case the guess is wrong.
func (r *Receiver) borrow(s *Session, id toi) *entry {
	if s.described || len(r.sessions) == 1 {
		return nil
	}
	if s.main == nil || r.sessions[s.main.Channel] != s.main {
		s.main = nil
		if s.Packets&(s.Packets-1) != 0 { // search ever more rarely
			return nil
		}
		for ch, other := range r.sessions {
			if other.described && ch.TSI == s.TSI && ch.Source.Addr() == s.Source.Addr() && ch.Dest != s.Dest {
				s.main = other
			}
		}
	}
	if s.main != nil {
		if e := s.main.entries.get(id); e != nil && e.transfer != nil && e.transfer.object != nil && e.transfer.file.MD5 != nil {
			return e
		}
	}
	return nil
}

// applyFTI prefers a packet's FEC values to the FDT's (RFC 6726 section 5) until
// the first symbol is in. It reports whether the packet agrees with the outcome.
func (r *Receiver) applyFTI(s *Session, e *entry, p *Packet) bool {
	t := e.transfer
	if string(p.FTI) == t.fti {
		return true
	}
	oti, err := parseFTI(p.FTI, p.Codepoint)
	if err == nil {
		err = oti.Validate()
	}
	known := t.file.OTI.TransferLength
	if err != nil || known >= 0 && oti.TransferLength != known {
		if t.object == nil && errors.Is(err, fec.ErrUnsupported) {
			t.file.Err = err
			r.open(s, e)
		}
		// With values from the FDT the symbols are still good.
		return t.object != nil && p.Codepoint == t.oti.ID
	}
	if t.object != nil && sameLayout(oti, t.oti) {
		t.fti = string(p.FTI)
		return true
	}
	if t.started {
		return false
	}
	if t.object != nil {
		t.object.Release()
	}
	oti.Dialect = t.file.OTI.Dialect
	t.file.OTI, t.fti = oti, string(p.FTI)
	r.open(s, e)
	r.replay(s, toi{p.TOIHigh, p.TOI}, s.LastHeard)
	return true
}

func (r *Receiver) hold(s *Session, id toi, p *Packet, datagram []byte, now time.Time) {
	if len(p.Payload) > payloadIDLength(p.Codepoint) {
		s.sourceFlag = datagram[0]&flagSPI != 0
		r.stats.Undescribed += r.held.add(s, id, datagram, now)
	}
}

func (r *Receiver) replay(s *Session, id toi, now time.Time) {
	for datagram := range r.held.take(s, id) {
		var p Packet
		if p.Parse(datagram) == nil {
			r.data(s, &p, datagram, now)
		}
	}
}

// Orphan is an object that cannot be received for want of a description.
type Orphan struct {
	Channel  Channel // of its session
	TOI      uint64  // the low 64 bits
	Location string  // empty if no FDT named the object
	Err      error   // what is lacking
}

// Orphans lists the objects that wait for an FDT, or for FEC values that theirs lacks.
func (r *Receiver) Orphans() (orphans []Orphan) {
	for _, s := range r.sessions {
		for _, e := range s.entries.all() {
			if t := e.transfer; t != nil && t.object == nil {
				orphans = append(orphans, Orphan{s.Channel, t.file.TOI, t.file.Location, incomplete(&t.file)})
			}
		}
	}
	for _, q := range r.held.queues {
		// A few stray datagrams can pass for ALC; a session has FDT packets, or a run of data.
		if s := q.session; s.entries.get(q.id) == nil && (s.described || s.FDTErr != nil || q.packets > 2) && r.borrow(s, q.id) == nil {
			err := fmt.Errorf("%d packets came, but no FDT that describes them", q.packets)
			if s.FDTErr != nil {
				err = fmt.Errorf("%w: %w", err, s.FDTErr)
			} else if s.ROUTE() {
				err = fmt.Errorf("%w: they are ROUTE (RFC 9223), not FLUTE", err)
			}
			orphans = append(orphans, Orphan{Channel: s.Channel, TOI: q.id.low, Err: err})
		}
	}
	return orphans
}
