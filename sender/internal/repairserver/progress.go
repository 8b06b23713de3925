package repairserver

import (
	"net/netip"
	"sync"

	"example.com/flutecast/flute"
)

const (
	// A receiver may fetch a file this often, as after a restart, before more of it stops counting.
	usefulFetches = 2
	// Where the number of receivers is not known, so many may share one address.
	unknownSharers = 4
	maxFetchers    = 1 << 18 // pairs of address and file; beyond, the counts start again
)

// progress counts the unicast bytes that can have brought a receiver forward. One
// that cannot store a file fetches it again and again.
type progress struct {
	receivers int // 0 if not known

	mu        sync.Mutex
	bytes     uint64
	fetched   map[fetcher]int64
	addresses map[netip.Addr]struct{}
}

type fetcher struct {
	addr netip.Addr
	toi  uint64
}

func newProgress(receivers int) *progress {
	return &progress{receivers: receivers, fetched: map[fetcher]int64{}, addresses: map[netip.Addr]struct{}{}}
}

// heard notes an address that has a receiver.
func (p *progress) heard(addr netip.Addr) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.addresses) < p.receivers {
		p.addresses[addr] = struct{}{}
	}
}

func (p *progress) add(to netip.Addr, file *flute.File, bytes int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	// The receivers that have shown no address of their own may be behind this one.
	sharers := unknownSharers
	if p.receivers > 0 {
		sharers = 1 + p.receivers - max(len(p.addresses), 1)
	}
	if len(p.fetched) >= maxFetchers {
		clear(p.fetched)
	}
	key := fetcher{to, file.TOI}
	if p.fetched[key]/int64(usefulFetches*sharers) <= file.OTI.TransferLength {
		p.bytes += uint64(bytes)
	}
	p.fetched[key] += int64(bytes)
}

// Progress grows while unicast repair gives receivers what they have not had. It needs Config.Progress.
func (s *Server) Progress() uint64 {
	s.progress.mu.Lock()
	defer s.progress.mu.Unlock()
	return s.progress.bytes
}
