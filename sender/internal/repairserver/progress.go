package repairserver

import (
	"net/http"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"

	"example.com/flutecast/flute"
)

const (
	// A receiver may fetch a file this often, as after a restart, before more of it stops counting.
	usefulFetches = 2
	// Where the number of receivers is not known, so many may share one address.
	unknownSharers = 4
	maxRemembered  = 1 << 18 // requests; beyond, the counts start again
)

// progress counts the unicast bytes that can have brought a receiver forward. One
// that cannot store a file asks for the same bytes again and again.
type progress struct {
	receivers int // 0 if not known
	bytes     atomic.Uint64

	mu        sync.Mutex
	asked     map[request]int
	fetched   map[fetcher]int64
	addresses map[netip.Addr]struct{}
}

type fetcher struct {
	addr netip.Addr
	toi  uint64
}

type request struct {
	fetcher
	hash uint64 // of what it asks for
}

func newProgress(receivers int) *progress {
	return &progress{receivers: receivers, asked: map[request]int{}, fetched: map[fetcher]int64{}, addresses: map[netip.Addr]struct{}{}}
}

// heard notes an address that has a receiver.
func (p *progress) heard(addr netip.Addr) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.addresses) < p.receivers {
		p.addresses[addr] = struct{}{}
	}
}

// answer returns the function that counts the bytes of the answer to r.
func (p *progress) answer(r *http.Request, file *flute.File) func(bytes int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	// The receivers that have shown no address of their own may be behind this one.
	sharers := unknownSharers
	if p.receivers > 0 {
		sharers = 1 + p.receivers - max(len(p.addresses), 1)
	}
	if len(p.asked) >= maxRemembered {
		clear(p.asked)
		clear(p.fetched)
	}
	key := request{fetcher{remote(r), file.TOI}, xxhash.Sum64String(r.Method + r.URL.RawQuery + r.Header.Get("Range"))}
	// A POST asks in its body, so only the file's size bounds those.
	if p.asked[key]++; p.asked[key] > sharers && r.Method != http.MethodPost {
		return func(int) {}
	}
	return func(bytes int) {
		p.mu.Lock()
		defer p.mu.Unlock()
		if p.fetched[key.fetcher]/int64(usefulFetches*sharers) <= file.OTI.TransferLength {
			p.bytes.Add(uint64(bytes))
		}
		p.fetched[key.fetcher] += int64(bytes)
	}
}

// Progress grows while unicast repair gives receivers what they have not had. It needs Config.Progress.
func (s *Server) Progress() uint64 { return s.progress.bytes.Load() }
