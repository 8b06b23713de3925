package flute

import (
	"bytes"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/klauspost/compress/gzip"

	"example.com/flutecast/fec"
	"example.com/flutecast/internal/repairwire"
)

const (
	tableFiles      = 64
	tableFilesPlain = 16 // see plain
	tableTextBytes  = 32 << 10
	compressAbove   = 8 << 10

	// A transfer can have thousands of tables, and must fail far less than once in a thousand.
	tableFailure   = 1e-7
	tableLeastLoss = 0.1
	// fdtHeaderBytes is the longest LCT header of an FDT packet, with its payload ID.
	fdtHeaderBytes   = 60
	leastPlainSymbol = 64 // with shorter ones, an FDT would be nearly all headers
	codedFrom        = 4  // packets; a shorter FDT is just repeated
	codedUpTo        = 64

	// A table is repeated for late joiners each second, if that costs under a
	// tenth of the link, and often enough for their buffer of early packets.
	repeatEvery = time.Second
	repeatShare = 10
	repeatBytes = 4 << 20

	cencGzip   = 3
	closeTimes = 3
)

// table is a few files that one FDT instance describes, so that no instance
// grows with the session. It is sent before, among and after their packets.
type table struct {
	members []*object
	active  int  // members with rounds to go
	stale   bool // a member was removed
	busy    bool // a member has packets; otherwise losing it costs only a look at the catalog
	round   int  // the highest in which it has led, plus one

	instance  *instance
	sentAt    time.Time
	dataSince int
}

// instance is an encoded FDT. Its bytes never change.
type instance struct {
	header     Packet
	oti        fec.OTI
	symbols    []byte // source, then repair
	k, n       int
	copies     int // of n symbols, for full protection
	madeAt     time.Time
	era        int
	packetSize int
}

type announcement struct {
	*instance
	sent, packets int
	closing       bool
}

// announcer keeps the FDTs on the air.
type announcer struct {
	cfg          *SenderConfig
	nextInstance uint32
	era          int // goes up when no instance is good any more
	outbox       []announcement
	last         *table
	lastFile     *object // that a table has described, and is not inline
	idleAt       time.Time
	idleTurn     int
	encoder      fec.Encoder
}

// plain reports whether files under oti are meant for receivers that others wrote.
// Their FDT is then not compressed, and uses no scheme that the files do not.
func (a *announcer) plain(oti fec.OTI) bool {
	return a.cfg.MBMS || a.cfg.PlainFDT || oti.ID == fec.SmallBlock
}

// newTable describes the first objects of a queue that no table has yet.
func (a *announcer) newTable(waiting []*object) {
	t, most, text := new(table), tableFiles, 0
	if a.plain(waiting[0].File.OTI) {
		most = tableFilesPlain
	}
	for _, o := range waiting {
		if len(t.members) == most || text > tableTextBytes || o.table != nil {
			break
		}
		if len(t.members) > 0 && (o.File.Unhashed() || t.members[0].File.Unhashed()) { // its table must wait
			break
		}
		if !o.removed {
			o.table, t.members, t.busy = t, append(t.members, o), t.busy || !o.skipped()
			text += len(o.File.Location) + len(o.File.Inline)
		}
	}
	t.active = len(t.members)
}

// fresh reports whether an instance is in the first half of its life. Expires is on the
// wall clock, which can step either way, and also runs on while the machine sleeps.
func (a *announcer) fresh(in *instance, now time.Time) bool {
	age := now.Round(0).Sub(in.madeAt)
	return in.era == a.era && age > -time.Second && age < a.cfg.Lifetime/2
}

// renew gives the table a new instance if it needs one, and reports whether it did.
func (a *announcer) renew(t *table, now time.Time) bool {
	if t.instance != nil && !t.stale && a.fresh(t.instance, now) {
		return false
	}
	t.members = slices.DeleteFunc(t.members, func(o *object) bool { return o.removed })
	doc := FDT{
		Expires:   now.Add(a.cfg.Lifetime + time.Second - 1), // whole seconds, rounded up
		RepairURL: a.cfg.RepairURL,
		Backoff:   a.cfg.Backoff,
		Total:     a.cfg.Files,
		Files:     make([]File, len(t.members)),
	}
	var like fec.OTI
	for i, o := range t.members {
		if doc.Files[i], like = a.described(o.File), o.File.OTI; o.File.Inline == nil {
			a.lastFile = o
		}
	}
	// The schema wants a File in every instance.
	if o := a.lastFile; o != nil && !o.removed && !slices.ContainsFunc(doc.Files, func(f File) bool { return f.Inline == nil }) {
		doc.Files, like = append(doc.Files, a.described(o.File)), o.File.OTI
	}
	t.instance, t.stale = a.encode(doc.marshal(a.cfg.MBMS), like), false
	t.instance.madeAt, t.instance.era = now, a.era
	return true
}

// described lists our own service for byte-range repair, after any other server. A
// standard device knows no other way to find it (TS 26.346 §9.3.5.1).
func (a *announcer) described(f File) File {
	if !a.cfg.MBMS || a.cfg.RepairURL == "" {
		return f
	}
	if path, err := LocationPath(f.Location); err == nil {
		list := &f.Alternates[min(len(f.Alternates[0]), 1)]
		*list = append(slices.Clip(*list), repairwire.Under(strings.TrimSuffix(a.cfg.RepairURL, "/")+repairwire.FilesPath, path))
	}
	return f
}

var gzipWriters = sync.Pool{New: func() any {
	w, _ := gzip.NewWriterLevel(nil, gzip.BestSpeed) // a valid level
	return w
}}

// encode makes an instance that describes files with an OTI like the one given.
func (a *announcer) encode(doc []byte, like fec.OTI) *instance {
	in := &instance{header: Packet{TSI: a.cfg.TSI, Version: uint8(a.cfg.Version), Instance: a.nextInstance}}
	a.nextInstance++
	if len(doc) > compressAbove && !a.plain(like) {
		var packed bytes.Buffer
		w := gzipWriters.Get().(*gzip.Writer)
		w.Reset(&packed)
		_, _ = w.Write(doc) // a Buffer does not fail
		_ = w.Close()
		gzipWriters.Put(w)
		doc, in.header.CENC = packed.Bytes(), cencGzip
	}
	e := a.symbolLength(like)
	loss := max(a.cfg.ExpectLoss, tableLeastLoss)
	in.k = (len(doc) + e - 1) / e
	in.oti = fec.OTI{TransferLength: int64(len(doc)), SymbolLength: e, MaxBlockLength: in.k}
	in.symbols, in.n, in.copies = doc, in.k, fec.CopiesFor(in.k, loss, tableFailure)
	if !a.cfg.MBMS && !a.cfg.PlainFDT && in.k >= codedFrom && in.k <= codedUpTo {
		id := fec.ReedSolomon
		if like.ID == fec.SmallBlock {
			id = like.ID
		}
		a.protect(in, id, fec.RepairFor(fec.ReedSolomon, in.k, loss, tableFailure))
	}
	in.header.Codepoint, in.header.FTI = in.oti.ID, appendFTI(nil, in.oti)
	in.packetSize = fdtHeaderBytes + min(e, len(in.symbols))
	return in
}

// symbolLength gives a plain FDT the symbols of its files where they fit, since MAD-FLUTE hangs on a change of length.
func (a *announcer) symbolLength(like fec.OTI) int {
	header := Packet{TSI: a.cfg.TSI, Version: 1, FTI: appendFTI(nil, fec.OTI{})}
	if !a.cfg.MBMS {
		header.SCT = 1
	}
	room := a.cfg.MaxDatagram - len(header.Append(nil)) - payloadIDLength(like.ID)
	if e := like.SymbolLength; a.plain(like) && !like.ID.IsRaptor() && e >= leastPlainSymbol && e <= room {
		return e
	}
	return min(fec.DefaultSymbolLength, a.cfg.MaxDatagram-fdtHeaderBytes)
}

// protect switches an instance from repetition to Reed-Solomon, if the code has that many symbols.
func (a *announcer) protect(in *instance, id fec.EncodingID, repair int) {
	oti := in.oti
	oti.ID, oti.MaxSymbols, oti.Dialect = id, in.k+repair, a.cfg.Dialect
	symbols := make([]byte, oti.MaxSymbols*oti.SymbolLength)
	copy(symbols, in.symbols)
	split := in.k * oti.SymbolLength
	if a.encoder.Encode(oti, symbols[:split], in.k, symbols[split:]) == nil {
		in.oti, in.symbols, in.n, in.copies = oti, symbols, oti.MaxSymbols, 1
	}
}

func (a *announcer) announce(t *table, packets int, now time.Time) {
	a.outbox = append(a.outbox, announcement{instance: t.instance, packets: packets})
	t.sentAt, t.dataSince, a.last = now, 0, t
}

// trailing returns how many of the copies go after the data, where the same burst cannot reach them.
func (in *instance) trailing() int { return in.copies / 3 }

func (in *instance) leading() int { return in.n * (in.copies - in.trailing()) }

// lead announces a file whose round starts, unless its table just did. It reports whether the instance is new.
func (a *announcer) lead(o *object, now time.Time) (renewed bool) {
	t := o.table
	switch renewed = a.renew(t, now); {
	case renewed && !t.busy:
		a.announce(t, t.instance.k, now)
	case renewed:
		a.announce(t, t.instance.leading(), now)
	case o.RoundsDone >= t.round:
		a.announce(t, t.instance.n, now)
	}
	t.round = max(t.round, o.RoundsDone+1)
	return renewed
}

// refresh repeats the table of a file on the air when that is due.
func (a *announcer) refresh(t *table, now time.Time) {
	if a.renew(t, now) {
		a.announce(t, t.instance.leading(), now)
		return
	}
	size := t.instance.k * t.instance.packetSize
	if t.dataSince >= max(repeatBytes, 100*size) || t.dataSince >= repeatShare*size && now.Sub(t.sentAt) >= repeatEvery {
		a.announce(t, t.instance.k, now)
	}
}

// trail notes that a member is finished, and follows the last one with the table.
func (a *announcer) trail(t *table, now time.Time) {
	if t.active--; t.active > 0 {
		return
	}
	a.renew(t, now)
	copies := 1
	if t.busy {
		copies = max(t.instance.trailing(), 1)
	}
	a.announce(t, t.instance.k*copies, now)
	for _, o := range t.members {
		o.table = nil
	}
}

// announceIdle repeats one table in turn while a carousel waits for its next round, or else the last one.
func (a *announcer) announceIdle(resting []*object, now time.Time) {
	t := a.last
	for range resting {
		a.idleTurn = (a.idleTurn + 1) % len(resting)
		if t = resting[a.idleTurn].table; t != a.last {
			break
		}
	}
	a.renew(t, now)
	a.announce(t, t.instance.k, now)
}

// unlist takes a file out of the table that is repeated while idle, which outlasts the files that are forgotten.
func (a *announcer) unlist(location string) {
	if a.last == nil {
		return
	}
	for _, o := range a.last.members {
		if o.finished() && o.File.Location == location {
			o.removed, a.last.stale = true, true
		}
	}
}

// describes reports whether the table still has a file.
func (t *table) describes() bool {
	return t != nil && slices.ContainsFunc(t.members, func(o *object) bool { return !o.removed })
}

// announceClose puts the close-session flag on a last FDT, which every receiver can parse. Where there is
// none, it goes alone, to those that have learnt of the files over the back channel.
func (a *announcer) announceClose(now time.Time) {
	if t := a.last; t.describes() {
		a.renew(t, now)
		a.outbox = append(a.outbox, announcement{instance: t.instance, packets: max(t.instance.k, closeTimes), closing: true})
	} else if a.cfg.RepairURL != "" && !a.plain(fec.OTI{}) {
		a.outbox = append(a.outbox, announcement{instance: &instance{header: Packet{TSI: a.cfg.TSI}, packetSize: fdtHeaderBytes}, packets: closeTimes, closing: true})
	}
}

// emitTables adds queued FDT packets to b while they fit, and reports whether all did.
func (a *announcer) emitTables(b *Batch, now time.Time) bool {
	for ; len(a.outbox) > 0; a.outbox = slices.Delete(a.outbox, 0, 1) {
		an := &a.outbox[0]
		a.idleAt = now.Add(min(repeatEvery, a.cfg.Lifetime/4)) // from the last packet, or on a slow link there would be no pause
		header := an.header
		header.CloseSession = an.closing
		if !a.cfg.MBMS {
			header.SCT = toNTP(now)
		}
		for e := an.oti.SymbolLength; an.sent < an.packets; an.sent++ {
			if !b.fits(an.packetSize) {
				return false
			}
			start := len(b.Data)
			if an.n == 0 {
				b.Data = header.Append(b.Data)
				b.add(start, nil)
				continue
			}
			esi := an.sent % an.n
			b.Data = AppendPayloadID(header.Append(b.Data), an.oti.ID, 0, esi, an.k)
			b.add(start, an.symbols[esi*e:min((esi+1)*e, len(an.symbols))])
		}
	}
	return true
}
