package flute

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/klauspost/compress/flate"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zlib"

	"example.com/flutecast/fec"
)

const (
	maxAssemblies    = 256
	maxAssemblyBytes = 2 * maxFDTBytes
	symbolCost       = 64 // bookkeeping for each symbol held
	maxReadInstances = 1 << 16
	decodeAttempts   = 16 // for one Raptor block, each with a symbol more
)

// tableReader puts FDT instances together in memory. It allocates for the
// symbols that come, never for a declared size.
type tableReader struct {
	assemblies []*assembly // oldest first
	bytes      int
	decoder    fec.Decoder
}

type assembly struct {
	layout
	session  *Session
	instance uint32
	cenc     uint8
	blocks   map[int]map[int][]byte // by SBN, then ESI
	full     int                    // blocks with K symbols or more
	attempts int
	bytes    int
	lastAt   time.Time
}

func (t *tableReader) discard(match func(*assembly) bool) {
	t.assemblies = slices.DeleteFunc(t.assemblies, func(a *assembly) bool {
		if !match(a) {
			return false
		}
		t.bytes -= a.bytes
		return true
	})
}

func (t *tableReader) remove(a *assembly) {
	t.discard(func(other *assembly) bool { return other == a })
}

// table takes a packet of an FDT instance. Every repeat is put together anew,
// because some senders reuse an instance ID for other documents.
func (r *Receiver) table(s *Session, p *Packet, now time.Time) {
	a, sbn, esi, data, err := r.tables.place(s, p)
	if err != nil {
		r.stats.Malformed++
		s.FDTErr = err
		return
	}
	if a == nil {
		return
	}
	if a.oti.TransferLength <= int64(len(data)) && sbn+esi == 0 && a.oti.SubBlocks <= 1 {
		err = r.readTable(s, p, data[:a.oti.TransferLength], now)
	} else {
		a = r.tables.add(a, sbn, esi, data, now)
		if a.full < a.part.Blocks() {
			return
		}
		if err = r.decodeTable(s, p, a, now); errors.Is(err, fec.ErrNeedMore) {
			if a.attempts++; a.attempts < decodeAttempts*a.part.Blocks() {
				return
			}
		}
	}
	r.tables.remove(a)
	if err != nil {
		r.stats.BadFDTs++
		s.FDTErr = err
	}
}

// place finds or makes the assembly that a packet belongs to. It is nil for a packet without symbols.
func (t *tableReader) place(s *Session, p *Packet) (a *assembly, sbn, esi int, data []byte, err error) {
	if i := slices.IndexFunc(t.assemblies, func(a *assembly) bool { return a.session == s && a.instance == p.Instance }); i >= 0 {
		a = t.assemblies[i]
	}
	if a == nil || len(p.FTI) > 0 {
		oti, err := tableOTI(p)
		if err != nil {
			return nil, 0, 0, nil, fmt.Errorf("FDT instance %d: %w", p.Instance, err)
		}
		if a == nil || a.oti != oti || a.cenc != p.CENC {
			a = &assembly{layout: newLayout(oti), session: s, instance: p.Instance, cenc: p.CENC}
		}
	}
	if sbn, esi, data, err = ParsePayloadID(p.Payload, a.oti.ID); err != nil || len(data) == 0 {
		return nil, 0, 0, nil, err
	}
	data, ok := a.fit(sbn, esi, data)
	if !ok {
		return nil, 0, 0, nil, fmt.Errorf("FDT instance %d: a symbol lies outside it", p.Instance)
	}
	return a, sbn, esi, data, nil
}

func tableOTI(p *Packet) (fec.OTI, error) {
	if err := (fec.OTI{ID: p.Codepoint}).Validate(); err != nil {
		return fec.OTI{}, err
	}
	oti, err := parseFTI(p.FTI, p.Codepoint)
	if err != nil {
		return oti, err
	}
	if oti.TransferLength > maxFDTBytes {
		return oti, fmt.Errorf("%d bytes are over the limit of %d", oti.TransferLength, maxFDTBytes)
	}
	return oti, oti.Validate()
}

// add stores symbols, and returns the assembly that holds them.
func (t *tableReader) add(a *assembly, sbn, esi int, data []byte, now time.Time) *assembly {
	e := a.oti.SymbolLength
	if old := a.blocks[sbn][esi]; old != nil && !bytes.HasPrefix(old, data[:min(e, len(data))]) {
		a = &assembly{layout: a.layout, session: a.session, instance: a.instance, cenc: a.cenc}
	}
	if a.blocks == nil {
		t.discard(func(old *assembly) bool { return old.session == a.session && old.instance == a.instance })
		a.blocks = map[int]map[int][]byte{}
		t.assemblies = append(t.assemblies, a)
	}
	if a.blocks[sbn] == nil {
		a.blocks[sbn] = map[int][]byte{}
	}
	block := a.blocks[sbn]
	for symbol := range slices.Chunk(data, e) {
		if block[esi] == nil {
			block[esi] = append(make([]byte, 0, e), symbol...)[:e]
			a.bytes, t.bytes = a.bytes+e+symbolCost, t.bytes+e+symbolCost
			if len(block) == a.part.K(sbn) {
				a.full++
			}
		}
		esi++
	}
	a.lastAt = now
	for len(t.assemblies) > maxAssemblies || t.bytes > maxAssemblyBytes {
		t.remove(t.assemblies[0])
	}
	return a
}

// decodeTable tries each Reed-Solomon dialect: nothing names the FDT's, and only the right one gives XML.
func (r *Receiver) decodeTable(s *Session, p *Packet, a *assembly, now time.Time) (err error) {
	oti := a.oti
	for _, oti.Dialect = range []fec.Dialect{fec.Rizzo, fec.Sequential, fec.RFC} {
		doc, repaired, decodeErr := r.tables.decode(a, oti)
		if decodeErr != nil {
			return decodeErr
		}
		if err = r.readTable(s, p, doc, now); err == nil || !repaired || !oti.ID.IsReedSolomon() {
			break
		}
	}
	return err
}

func (t *tableReader) decode(a *assembly, oti fec.OTI) (doc []byte, repaired bool, err error) {
	e := oti.SymbolLength
	doc = make([]byte, int(a.part.Symbols())*e)
	for sbn, symbols := range a.blocks {
		k := a.part.K(sbn)
		source := make([]byte, k*e)
		var missing, esis []int
		var repair [][]byte
		for esi := range k {
			if copy(source[esi*e:], symbols[esi]) == 0 {
				missing = append(missing, esi)
			}
		}
		for esi, symbol := range symbols {
			if esi >= k {
				esis, repair = append(esis, esi), append(repair, symbol)
			}
		}
		if err := t.decoder.Decode(oti, source, missing, esis, repair); err != nil {
			return nil, false, err
		}
		repaired = repaired || len(missing) > 0
		oti.FromSymbols(doc[int(a.part.First(sbn))*e:][:k*e], source)
	}
	return doc[:oti.TransferLength], repaired, nil
}

func (r *Receiver) readTable(s *Session, p *Packet, doc []byte, now time.Time) error {
	hash := xxhash.Sum64(doc)
	if known, ok := s.read[p.Instance]; ok && known.hash == hash && known.expires >= now.Unix() {
		return nil
	}
	z := inflaters.Get().(*inflater)
	defer inflaters.Put(z)
	doc, err := z.inflate(doc, p.CENC)
	if err != nil {
		return fmt.Errorf("FDT instance %d: %w", p.Instance, err)
	}
	// With EXT_TIME, expiry does not depend on the two clocks agreeing.
	senderNow := now
	if p.SCT != 0 {
		senderNow = fromNTP(p.SCT, now)
	}
	t, err := ParseFDT(doc, senderNow)
	if err != nil {
		return err
	}
	expires := now.Unix() + t.Expires.Unix() - senderNow.Unix()
	if expires < now.Unix() {
		r.stats.ExpiredFDTs++
		s.FDTErr = fmt.Errorf("FDT instance %d expired at %s; do the clocks agree?", p.Instance, t.Expires.UTC().Format(time.RFC3339))
		return nil
	}
	s.described, s.Version, s.RepairURL, s.Backoff = true, int(p.Version), t.RepairURL, t.Backoff
	s.Files = t.Total
	s.lastInstance = p.Instance
	r.describeAll(s, t.Files, p.Instance, expires, now)
	if len(s.read) >= maxReadInstances {
		clear(s.read)
	}
	s.read[p.Instance] = readInstance{hash, expires}
	return nil
}

// inflater keeps its memory from one instance to the next, as a tree of small files has thousands.
type inflater struct {
	gzip gzip.Reader
	doc  bytes.Buffer
}

var inflaters = sync.Pool{New: func() any { return new(inflater) }}

// inflate undoes the algorithm that EXT_CENC names. The result is valid until the next call.
func (z *inflater) inflate(doc []byte, cenc uint8) ([]byte, error) {
	var r io.Reader
	var err error
	switch src := bytes.NewReader(doc); cenc {
	case 0:
		return doc, nil
	case 1:
		r, err = zlib.NewReader(src)
	case 2:
		r = flate.NewReader(src)
	case cencGzip:
		r, err = &z.gzip, z.gzip.Reset(src)
	default:
		err = fmt.Errorf("unknown content encoding %d", cenc)
	}
	if err != nil {
		return nil, err
	}
	z.doc.Reset()
	_, err = z.doc.ReadFrom(io.LimitReader(r, maxFDTBytes+1))
	return z.doc.Bytes(), err
}
