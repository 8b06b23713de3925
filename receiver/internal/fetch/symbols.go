package fetch

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"slices"
	"sort"
	"strings"

	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/repairwire"
)

// symbolServer is symbol-based repair (clause 9.3.6.1) from one serviceURI.
type symbolServer struct {
	*job
	url   string
	ours  bool
	whole bool // it has refused our terms
}

func (s *symbolServer) fetch(ctx context.Context) error {
	for ; s.left > 0; s.trim() {
		err := s.ask(ctx)
		if status, ok := errors.AsType[*statusError](err); ok && !s.whole && (status.code == http.StatusNotImplemented || status.is("0003")) {
			s.whole = true // clause 9.3.7.1
		} else if err != nil {
			return err
		}
	}
	return nil
}

func (s *symbolServer) ask(ctx context.Context) error {
	u := s.url + "?"
	if strings.Contains(s.url, "?") {
		u = s.url + "&"
	}
	u += repair.Query{FileURI: s.file.Location, MD5: s.file.MD5}.String()
	header, room := http.Header{"Accept-Encoding": {"identity"}}, standardRoom
	if s.ours {
		header.Set(repairwire.VersionHeader, repair.Version(s.file))
		room = ourRoom
	}
	if !s.whole {
		for _, t := range s.nextTerms(room - len(u)) {
			u += "&" + t.String()
		}
	}
	resp, err := s.do(ctx, s.servers, request{url: u, header: header})
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	before := s.left
	switch media, params, _ := mime.ParseMediaType(resp.Header.Get("Content-Type")); media {
	case strings.ToLower(repair.ContainerType):
		err = s.readContainer(resp.Body)
	case "multipart/related":
		err = s.readWholeFile(multipart.NewReader(resp.Body, params["boundary"]))
	default:
		err = fmt.Errorf("the answer is %.60q, not symbols", media)
	}
	if err == nil && s.left == before {
		return errNoProgress
	}
	return err
}

// nextTerms words as many of the lowest pending symbols as fit.
func (s *symbolServer) nextTerms(room int) []repair.Term {
	var terms []repair.Term
	for _, b := range s.blocks {
		t, k := repair.Term{Blocks: repair.Range{First: b.sbn, Last: b.sbn}}, s.layout.K(b.sbn)
		for _, r := range b.runs {
			next := repair.Range{First: r.esi, Last: r.esi + r.count - 1}
			// A short symbol can be read only at the end of a container, and another
			// server may order the groups as it likes. So that symbol goes alone.
			if !s.ours && b.sbn == s.layout.Blocks()-1 && next.Last == k-1 && s.left > 1 && s.oti.TransferLength%int64(s.oti.SymbolLength) != 0 {
				next.Last--
			}
			if last := len(t.ESIs) - 1; next.Last < next.First {
				continue
			} else if last >= 0 && t.ESIs[last].Last+1 == next.First {
				t.ESIs[last].Last = next.Last
			} else if room > 32 || len(terms)+len(t.ESIs) == 0 {
				t.ESIs, room = append(t.ESIs, next), room-len(next.String())-1
			}
		}
		last := len(terms) - 1
		switch whole := len(t.ESIs) == 1 && t.ESIs[0] == (repair.Range{First: 0, Last: k - 1}); {
		case len(t.ESIs) == 0:
		case whole && last >= 0 && terms[last].ESIs == nil && terms[last].Blocks.Last+1 == b.sbn:
			terms[last].Blocks.Last++
			room += len(t.ESIs[0].String()) + 1
		case whole:
			terms, room = append(terms, repair.Term{Blocks: t.Blocks}), room-20
		default:
			terms, room = append(terms, t), room-len("&SBN=;ESI=")-len(t.Blocks.String())
		}
		if room <= 32 && len(terms) > 0 {
			break
		}
	}
	return terms
}

func (s *symbolServer) readContainer(body io.Reader) error {
	// At worst the whole file, a symbol a group.
	limit := s.layout.Symbols() * int64(s.oti.SymbolLength+10)
	container := repair.NewContainerReader(bufio.NewReaderSize(io.LimitReader(body, limit), 32<<10), s.oti)
	buffer := s.scratch(int(min(runBytes, s.left*int64(s.oti.SymbolLength))))
	standIns := map[int]int{} // repair symbols, by index of the block
	defer s.writeOff(standIns)
	for {
		sbn, esi, symbols, err := container.Read(buffer)
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		i, pending := s.blockAt(sbn)
		if !pending {
			continue
		}
		size := s.oti.SymbolLength
		source := min(max(s.layout.K(sbn)-esi, 0), len(symbols)/size)
		if err := s.take(&s.blocks[i], esi, symbols[:source*size]); err != nil {
			return err
		}
		if rest := symbols[source*size:]; len(rest) > 0 {
			standIns[i] += len(rest) / size
			if err := s.deliver(sbn, esi+source, rest); err != nil {
				return err
			}
		}
	}
}

// take delivers those of some source symbols that are pending.
func (s *symbolServer) take(b *block, esi int, symbols []byte) error {
	size := s.oti.SymbolLength
	end := esi + len(symbols)/size
	for i := max(sort.Search(len(b.runs), func(i int) bool { return b.runs[i].esi > esi })-1, 0); i < len(b.runs) && b.runs[i].esi < end; i++ {
		r := b.runs[i]
		first, last := max(r.esi, esi), min(r.esi+r.count, end)
		if first >= last {
			continue
		}
		if err := s.deliver(b.sbn, first, symbols[(first-esi)*size:(last-esi)*size]); err != nil {
			return err
		}
		s.left -= int64(last - first)
		b.runs[i].count = first - r.esi
		if after := (run{esi: last, count: r.esi + r.count - last}); after.count > 0 && first == r.esi {
			b.runs[i] = after
		} else if after.count > 0 {
			b.runs = slices.Insert(b.runs, i+1, after)
		}
	}
	return nil
}

// writeOff stops asking for as many source symbols as repair symbols have come.
func (s *symbolServer) writeOff(standIns map[int]int) {
	for i, n := range standIns {
		runs := s.blocks[i].runs
		for r := len(runs) - 1; r >= 0 && n > 0; r-- {
			met := min(n, runs[r].count)
			runs[r].count, n, s.left = runs[r].count-met, n-met, s.left-int64(met)
		}
	}
}

// readWholeFile reads the answer of clause 9.3.7.4.
func (s *symbolServer) readWholeFile(parts *multipart.Reader) error {
	part, err := parts.NextPart()
	if err != nil {
		return cutShort(err)
	}
	if encoding := part.Header.Get("Content-Encoding"); !strings.EqualFold(encoding, s.file.ContentEncoding) {
		return fmt.Errorf("the file comes with the content encoding %.40q, not %.40q", encoding, s.file.ContentEncoding)
	}
	_, err = s.absorb(part, 0, s.oti.TransferLength)
	return err
}
