package repairserver

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"unicode"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/repairwire"
)

// Limits of one answer. A client that gets fewer symbols than it asked for asks again.
const (
	maxAnswer  = 32 << 20 // bytes read, to send or to encode from
	maxGroups  = 8192
	maxReads   = 1 << 18 // a symbol takes one for each sub-block
	maxEncoded = chunkSize
)

// The error texts of clause 9.3.7.1.
const (
	fileNotFound     = "0001 File not found"
	wrongMD5         = "0002 Content-MD5 not valid"
	outOfRange       = "0003 SBN or ESI out of range"
	serviceNotFound  = "0004 ServiceId not found"
	instanceNotFound = "0005 fdtInstanceId not found"
	groupNotFound    = "0006 fdtGroupId not found"
)

// serveSymbols is symbol-based repair (clauses 9.3.6.1 and 9.3.7).
func (s *Server) serveSymbols(w http.ResponseWriter, r *http.Request) {
	raw := r.URL.RawQuery
	if r.Method == http.MethodPost { // as MAD-FLUTE does
		read := false
		s.withBody(w, r, maxQuery, "", func(body []byte) { raw, read = cmp.Or(string(bytes.TrimSpace(body)), raw), true })
		if !read {
			return
		}
	}
	q, err := repair.ParseQuery(raw)
	if errors.Is(err, repair.ErrUnknownArgument) {
		w.Header().Set("Server", "MBMS/6")
		s.reject(w, http.StatusNotImplemented, err.Error())
		return
	} else if err != nil {
		s.reject(w, http.StatusBadRequest, err.Error())
		return
	}
	file, problem := s.queriedFile(q, r.Header.Get(repairwire.VersionHeader))
	var groups []group
	if problem == "" {
		groups, problem = planAnswer(file.OTI, q.Terms)
	}
	if problem != "" {
		s.reject(w, http.StatusBadRequest, problem)
		return
	}
	s.transfer(w, r, file, func() { s.reject(w, http.StatusBadRequest, fileNotFound) }, func(t *transfer) error {
		if len(q.Terms) == 0 {
			return t.wholeFile()
		}
		return s.sendGroups(r.Context(), t, groups)
	})
}

func (s *Server) queriedFile(q repair.Query, version string) (file flute.File, problem string) {
	// Sets of files are not kept; these answers make a client ask file by file.
	switch {
	case q.FDTInstanceID != "":
		return file, instanceNotFound
	case q.FDTGroupID != "":
		return file, groupNotFound
	case q.FileURI == "":
		return file, serviceNotFound
	}
	file, _, ok := s.cfg.Source.Lookup(q.FileURI)
	if !ok { // a client that put "a%20b" into the query as it stands
		if path, err := flute.LocationPath(strings.ReplaceAll(q.FileURI, "%", "%25")); err == nil {
			file, ok = s.findFile(path, "")
		}
	}
	switch {
	case !ok:
		return file, fileNotFound
	case len(q.MD5) > 0 && !bytes.Equal(q.MD5, file.MD5), version != "" && version != repair.Version(file):
		return file, wrongMD5
	}
	return file, ""
}

// wholeFile is the answer of clause 9.3.7.4.
func (t *transfer) wholeFile() error {
	var headers strings.Builder
	for _, h := range [][2]string{
		{"Content-Type", cmp.Or(t.file.ContentType, binaryType)}, {"Content-Location", t.file.Location}, {"Content-Encoding", t.file.ContentEncoding},
	} {
		if h[1] != "" {
			fmt.Fprintf(&headers, "%s: %s\r\n", h[0], strings.Join(strings.FieldsFunc(h[1], unicode.IsControl), " "))
		}
	}
	return t.multipart(http.StatusOK, "multipart/related", []part{{headers.String(), 0, t.file.OTI.TransferLength}})
}

// group is consecutive symbols of one block, either all source or all repair.
type group struct{ sbn, esi, count int }

// planner cuts an answer off at the limits.
type planner struct {
	oti          fec.OTI
	blocks       fec.Partition
	groups       []group
	last         []group // the one with the object's last symbol, which may be short
	bytes, reads int64
}

func planAnswer(oti fec.OTI, terms []repair.Term) (groups []group, problem string) {
	p := planner{oti: oti, blocks: oti.Partition()}
	for _, t := range terms {
		sbn := t.Blocks.First
		k := p.blocks.K(sbn)
		if t.Blocks.Last >= p.blocks.Blocks() {
			return nil, outOfRange
		}
		for _, r := range t.ESIs {
			if r.Last >= k {
				return nil, outOfRange
			}
			p.source(sbn, r.First, r.Last-r.First+1)
		}
		if t.Count > 0 {
			if t.From >= k && (t.From > oti.MaxESI() || !p.canEncode(k)) {
				return nil, outOfRange
			}
			source := min(max(k-t.From, 0), t.Count)
			p.source(sbn, t.From, source)
			p.repair(sbn, max(t.From, k), t.Count-source)
		} else if len(t.ESIs) == 0 {
			for ; sbn <= t.Blocks.Last && !p.full(); sbn++ {
				p.source(sbn, 0, p.blocks.K(sbn))
			}
		}
	}
	return append(p.groups, p.last...), ""
}

func (p *planner) full() bool {
	return p.bytes >= maxAnswer || p.reads >= maxReads || len(p.groups) >= maxGroups
}

func (p *planner) source(sbn, esi, count int) {
	size := p.oti.SymbolLength
	for count > 0 && !p.full() {
		g := group{sbn, esi, min(count, chunkSize/size, repair.MaxGroup)}
		if sbn == p.blocks.Blocks()-1 && esi+g.count == p.blocks.K(sbn) {
			p.last = []group{g}
		} else {
			p.groups = append(p.groups, g)
		}
		p.bytes += int64(g.count * size)
		p.reads += int64(max(p.oti.SubBlocks, 1))
		esi, count = esi+g.count, count-g.count
	}
}

func (p *planner) canEncode(k int) bool {
	return p.oti.RepairSymbols(k) > 0 && int64(k)*int64(p.oti.SymbolLength) <= maxAnswer
}

func (p *planner) repair(sbn, esi, count int) {
	k := p.blocks.K(sbn)
	count = min(count, p.oti.MaxESI()+1-esi, maxEncoded/p.oti.SymbolLength, repair.MaxGroup)
	if count > 0 && p.canEncode(k) && !p.full() {
		p.groups = append(p.groups, group{sbn, esi, count})
		p.bytes += int64(k+count) * int64(p.oti.SymbolLength)
	}
}

// span returns where a group starts in the object, and its length in the answer.
func (t *transfer) span(g group) (offset, length int64) {
	oti := t.file.OTI
	blocks, size := oti.Partition(), int64(oti.SymbolLength)
	offset, length = (blocks.First(g.sbn)+int64(g.esi))*size, int64(g.count)*size
	if g.esi < blocks.K(g.sbn) && oti.SubBlocks <= 1 {
		length = min(length, oti.TransferLength-offset)
	}
	return offset, length
}

func (s *Server) sendGroups(ctx context.Context, t *transfer, groups []group) error {
	oti := t.file.OTI
	header := repair.AppendGroup(nil, oti, 0, 0, 0)
	var total int64
	for _, g := range groups {
		_, length := t.span(g)
		total += int64(len(header)) + length
	}
	if !t.start(http.StatusOK, repair.ContainerType, total) {
		return nil
	}
	for _, g := range groups {
		_, err := t.Write(repair.AppendGroup(header[:0], oti, g.sbn, g.esi, g.count))
		switch {
		case err != nil:
		case g.esi >= oti.Partition().K(g.sbn):
			err = s.sendEncoded(ctx, t, g)
		case oti.SubBlocks > 1:
			err = t.sendInterleaved(g)
		default:
			err = t.copy(t.span(g))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// sendInterleaved sends symbols that are joined from slices of the sub-blocks.
func (t *transfer) sendInterleaved(g group) error {
	_, length := t.span(g)
	if int64(t.Available()) < length {
		if err := t.Flush(); err != nil {
			return err
		}
	}
	symbols := t.AvailableBuffer()[:length]
	if err := flute.ReadSymbols(symbols, t.object, t.file.OTI, g.sbn, g.esi); err != nil {
		return err
	}
	_, err := t.Write(symbols)
	return err
}

func (s *Server) sendEncoded(ctx context.Context, t *transfer, g group) error {
	select {
	case s.encoding <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	symbols, err := t.encode(g)
	<-s.encoding
	if err == nil {
		_, err = t.Write(symbols)
	}
	return err
}

func (t *transfer) encode(g group) ([]byte, error) {
	oti := t.file.OTI
	block := make([]byte, oti.Partition().K(g.sbn)*oti.SymbolLength)
	if err := flute.ReadSymbols(block, t.object, oti, g.sbn, 0); err != nil {
		return nil, err
	}
	symbols := make([]byte, g.count*oti.SymbolLength)
	if err := new(fec.Encoder).Encode(oti, block, g.esi, symbols); err != nil {
		return nil, fmt.Errorf("encoding block %d: %w", g.sbn, err)
	}
	return symbols, nil
}
