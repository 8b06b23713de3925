// Package tally keeps which receiver has confirmed which file.
package tally

import (
	"bytes"
	"cmp"
	"fmt"
	"iter"
	"maps"
	"net/netip"
	"slices"
	"sync"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
)

const (
	maxReceivers = 1 << 16
	maxListed    = 1000 // missing files named for one receiver
)

// Receiver is what one receiver has confirmed.
type Receiver struct {
	ID, Name      string
	Address       netip.Addr
	Files, Of     int
	Missing       []string
	RepairedBytes int64
}

type confirmed struct {
	Receiver
	has bits
}

// Tally is safe for concurrent use.
type Tally struct {
	lookup  func(location string) (file flute.File, sent, ok bool)
	changed chan struct{}

	mu       sync.Mutex
	expected bits
	files    int
	byID     map[string]*confirmed
	count    uint64
}

// New returns an empty tally. lookup finds the current version of a location.
func New(lookup func(location string) (file flute.File, sent, ok bool)) *Tally {
	return &Tally{lookup: lookup, changed: make(chan struct{}, 1), expected: bits{}, byID: map[string]*confirmed{}}
}

// Expect counts the files that add queues. No report is read meanwhile, so none comes too early.
func (t *Tally) Expect(add func() []flute.File) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, f := range add() {
		t.files += t.expected.set(f.TOI, true)
	}
}

// Withdraw stops waiting for a file that failed, or was removed or replaced.
func (t *Tally) Withdraw(toi uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.files += t.expected.set(toi, false)
	for _, c := range t.byID {
		c.Files += c.has.set(toi, false)
	}
}

// Record takes a reception report.
func (t *Tally) Record(report repair.Report, from netip.Addr) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	id := cmp.Or(report.ClientID, from.String())
	c := t.byID[id]
	if c == nil {
		if len(t.byID) >= maxReceivers {
			return fmt.Errorf("over %d receivers have reported", maxReceivers)
		}
		c = &confirmed{Receiver: Receiver{ID: id}, has: bits{}}
		t.byID[id] = c
	}
	c.Name, c.Address = report.Name, from
	for _, f := range report.Files {
		sent, _, ok := t.lookup(f.URI)
		if ok && f.Success && t.expected.has(sent.TOI) && isAbout(f, &sent) && c.has.set(sent.TOI, true) > 0 {
			c.Files++
			c.RepairedBytes += f.RepairedBytes
			t.count++
		}
	}
	select {
	case t.changed <- struct{}{}:
	default:
	}
	return nil
}

// isAbout reports whether a report is about this version, as far as it tells.
func isAbout(f repair.FileReport, sent *flute.File) bool {
	agree := func(a, b []byte) bool { return a == nil || b == nil || bytes.Equal(a, b) }
	return agree(sent.MD5, f.MD5) && agree(sent.XXH64, f.XXH64)
}

// Changed has a value after a report.
func (t *Tally) Changed() <-chan struct{} { return t.changed }

// Counts sums a tally up.
type Counts struct {
	Files         int    // that are expected
	Known         int    // receivers
	Complete      int    // receivers that have every file
	Confirmations uint64 // ever
}

// Counts returns the sums.
func (t *Tally) Counts() Counts {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := Counts{Files: t.files, Known: len(t.byID), Confirmations: t.count}
	for _, c := range t.byID {
		if c.Files == t.files {
			n.Complete++
		}
	}
	return n
}

// Receivers names what each lacks of files, which are TOIs with their locations.
func (t *Tally) Receivers(files iter.Seq2[uint64, string]) []Receiver {
	t.mu.Lock()
	defer t.mu.Unlock()
	lacking := slices.Collect(maps.Values(t.byID))
	for toi, location := range files {
		lacking = slices.DeleteFunc(lacking, func(c *confirmed) bool { return len(c.Missing) >= min(t.files-c.Files, maxListed) })
		if len(lacking) == 0 {
			break
		}
		for _, c := range lacking {
			if !c.has.has(toi) {
				c.Missing = append(c.Missing, location)
			}
		}
	}
	var all []Receiver
	for _, c := range t.byID {
		c.Of = t.files
		all, c.Missing = append(all, c.Receiver), nil
	}
	slices.SortFunc(all, func(a, b Receiver) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), a.Address.Compare(b.Address), cmp.Compare(a.ID, b.ID))
	})
	return all
}
