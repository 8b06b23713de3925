package fetch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/repairwire"
)

const (
	runBytes = 1 << 20
	// Room for the URL and the ranges. Clause 9.3.6.2 keeps a request within 2048
	// bytes; our own server may stand behind a proxy that takes 8 KiB a line.
	standardRoom, ourRoom = 1800, 7000
)

// Gap is the source symbols to fetch for one block.
type Gap struct {
	SBN  int
	ESIs []int // nil is the whole block
}

// Sink takes what was fetched.
type Sink interface {
	// Symbols gets consecutive whole symbols, in symbol order and padded with
	// zeros. A symbol-based server may send repair symbols. data is reused.
	Symbols(sbn, esi int, data []byte) error
}

// Outcome is what a repair did, also one that failed.
type Outcome struct {
	Bytes int64    // given to the sink, without padding
	Used  []string // where they came from, for the avoid list of a later try
}

// run is consecutive source symbols still to come, about runBytes at most.
type run struct {
	esi, count int
	// Byte ranges bring one slice of the run for each sub-block.
	slices int
	staged []byte
}

type block struct {
	sbn  int
	runs []run // ascending; a count of 0 is done
}

// job is one call of Repair.
type job struct {
	*Client
	servers Servers
	file    flute.File
	oti     fec.OTI
	layout  fec.Partition
	sink    Sink
	blocks  []block // ascending
	left    int64   // symbols
	outcome Outcome
	source  string // in use now
	buffer  []byte
	staged  int64
}

// Repair fetches the gaps of a file. It tries the file's alternate locations,
// then Base, then the symbol-based servers, skipping those in avoid; what one
// leaves undone goes to the next. An error of the sink ends it, and is returned
// as it is. The caller checks the file's digest.
func (c *Client) Repair(ctx context.Context, servers Servers, file flute.File, gaps []Gap, avoid []string, sink Sink) (Outcome, error) {
	if err := file.OTI.Validate(); err != nil {
		return Outcome{}, err
	}
	j := &job{Client: c, servers: servers, file: file, oti: file.OTI, layout: file.OTI.Partition(), sink: sink}
	if err := j.setGaps(gaps); err != nil || j.left == 0 {
		return Outcome{}, err
	}
	var attempts []attempt
	for _, s := range j.sources() {
		if !slices.Contains(avoid, s.url) {
			attempts = append(attempts, attempt{host(s.url), func() error {
				j.source = s.url
				defer j.dropStaged()
				return s.fetch(ctx)
			}})
		}
	}
	err := c.failover(ctx, attempts)
	return j.outcome, err
}

func (j *job) setGaps(gaps []Gap) error {
	gaps = slices.SortedFunc(slices.Values(gaps), func(a, b Gap) int { return cmp.Compare(a.SBN, b.SBN) })
	for i, gap := range gaps {
		k := j.layout.K(gap.SBN)
		ranges := []repair.Range{{First: 0, Last: k - 1}}
		if gap.ESIs != nil {
			ranges = repair.Ranges(slices.Sorted(slices.Values(gap.ESIs)))
		}
		b := block{sbn: gap.SBN}
		for _, r := range ranges {
			if k == 0 || r.First < 0 || r.Last >= k || i > 0 && gaps[i-1].SBN == gap.SBN {
				return fmt.Errorf("the gap in block %d is repeated, or not in the file", gap.SBN)
			}
			most := runBytes / j.oti.SymbolLength
			for esi := r.First; esi <= r.Last; esi += most {
				b.runs = append(b.runs, run{esi: esi, count: min(most, r.Last+1-esi)})
			}
			j.left += int64(r.Last + 1 - r.First)
		}
		j.blocks = append(j.blocks, b)
	}
	return nil
}

// scratch returns n bytes that are valid until the next call.
func (j *job) scratch(n int) []byte {
	if cap(j.buffer) < n {
		j.buffer = make([]byte, n)
	}
	return j.buffer[:n]
}

// trim drops the finished blocks at the front.
func (j *job) trim() {
	for len(j.blocks) > 0 && !slices.ContainsFunc(j.blocks[0].runs, func(r run) bool { return r.count > 0 }) {
		j.blocks = j.blocks[1:]
	}
}

// blockAt returns the index of the first pending block whose number is sbn or above.
func (j *job) blockAt(sbn int) (int, bool) {
	return slices.BinarySearchFunc(j.blocks, sbn, func(b block, sbn int) int { return cmp.Compare(b.sbn, sbn) })
}

func (j *job) deliver(sbn, esi int, symbols []byte) error {
	if !slices.Contains(j.outcome.Used, j.source) {
		j.outcome.Used = append(j.outcome.Used, j.source)
	}
	if err := j.sink.Symbols(sbn, esi, symbols); err != nil {
		return fatalError{err}
	}
	bytes := int64(len(symbols))
	if esi < j.layout.K(sbn) {
		bytes = min(bytes, j.oti.TransferLength-(j.layout.First(sbn)+int64(esi))*int64(j.oti.SymbolLength))
	}
	j.outcome.Bytes += bytes
	return nil
}

var errNoProgress = errors.New("the answer held none of the symbols asked for")

type source struct {
	url   string
	fetch func(context.Context) error
}

// sources lists the servers in the order of clause 9.3.5.
func (j *job) sources() []source {
	var list []source
	for _, urls := range j.file.Alternates {
		list = append(list, j.alternates(shuffled(urls))...)
	}
	ours := j.servers.url(repairwire.RepairPath)
	if j.servers.Base != "" {
		bySymbol := source{ours, (&symbolServer{job: j, url: ours, ours: true}).fetch}
		if j.oti.SubBlocks > 1 && j.left < j.layout.Symbols() { // each symbol would be many small ranges
			list = append(list, bySymbol)
		}
		if u, err := repair.VersionURL(j.servers.Base, j.file); err == nil {
			list = append(list, source{u, (&rangeServer{job: j, url: u, room: ourRoom}).fetch})
		}
		if !slices.ContainsFunc(list, func(s source) bool { return s.url == ours }) {
			list = append(list, bySymbol)
		}
	}
	for _, u := range shuffled(j.servers.Repair) {
		if u != ours {
			list = append(list, source{u, (&symbolServer{job: j, url: u}).fetch})
		}
	}
	return list
}

// alternates pins the version by File-ETag, or else by Content-MD5. A plain web
// server has tags of its own, so those that refuse the MD5 are asked once more
// without it, after the rest of their list.
func (j *job) alternates(urls []string) []source {
	f := j.file
	gzipped := repair.Gzipped(f)
	if f.ContentEncoding != "" && (!gzipped || f.ETag == "" && len(f.MD5)+len(f.XXH64)+len(f.SHA256) == 0) {
		return nil // nothing would show that the server's bytes are those that were sent
	}
	var first, second []source
	for _, raw := range urls {
		u, err := url.Parse(raw)
		if err != nil || j.servers.Base != "" && strings.HasPrefix(raw, j.servers.url(repairwire.FilesPath)) {
			continue
		}
		if u.Fragment = ""; gzipped {
			u.Path, u.RawPath = u.Path+".gz", u.EscapedPath()+".gz"
		}
		s := &rangeServer{job: j, url: u.String(), room: standardRoom}
		first = append(first, source{s.url, s.fetch})
		// If-Match never meets a weak tag; the answer's tag is compared with it all the same.
		if (f.ETag != "" || len(f.MD5) > 0) && !strings.HasPrefix(f.ETag, "W/") {
			s.ifMatch = repair.ETag(f)
		}
		if f.ETag == "" && len(f.MD5) > 0 {
			second = append(second, source{s.url, s.fetchUnpinned})
		}
	}
	return append(first, second...)
}
