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
	Failed        int    // files
	Reason        string // of the last failure
}

type confirmed struct {
	Receiver
	has, failed bits
	enrolled    bool
	twin        bool
}

// Tally is safe for concurrent use.
type Tally struct {
	lookup  func(location string) (file flute.File, sent, ok bool)
	changed chan struct{}

	telling   sync.Mutex
	onTrouble func(Trouble)

	mu        sync.Mutex
	expected  bits
	files     int
	byID      map[string]*confirmed
	met       map[string]*confirmed
	strangers map[string]struct{}
	enrolled  int
	count     uint64
}

// New returns an empty tally. lookup finds the current version of a location.
// onTrouble is called one call at a time, and may call the Tally's Receivers and Counts.
func New(lookup func(location string) (file flute.File, sent, ok bool), onTrouble func(Trouble)) *Tally {
	return &Tally{
		lookup: lookup, onTrouble: onTrouble, changed: make(chan struct{}, 1),
		expected: bits{}, byID: map[string]*confirmed{}, met: map[string]*confirmed{}, strangers: map[string]struct{}{},
	}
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
		c.Failed += c.failed.set(toi, false)
	}
}

// receiver is called under mu.
func (t *Tally) receiver(id, name string, from netip.Addr) (*confirmed, error) {
	c := t.byID[id]
	if c == nil {
		if len(t.byID) >= maxReceivers {
			return nil, fmt.Errorf("over %d receivers have reported", maxReceivers)
		}
		c = &confirmed{Receiver: Receiver{ID: id}, has: bits{}, failed: bits{}}
		t.byID[id] = c
	}
	c.Name, c.Address = name, from
	select {
	case t.changed <- struct{}{}:
	default:
	}
	return c, nil
}

// Enrol notes an answer to the roll.
func (t *Tally) Enrol(id, name string, from netip.Addr) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if c, err := t.receiver(id, name, from); err == nil && !c.enrolled {
		c.enrolled = true
		t.enrolled++
	}
}

// Enrolled returns the IDs of those that have answered the roll.
func (t *Tally) Enrolled() (ids []string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for id, c := range t.byID {
		if c.enrolled {
			ids = append(ids, id)
		}
	}
	return ids
}

// Record takes a reception report. A failure withdraws an earlier success, and the reverse.
func (t *Tally) Record(report repair.Report, from netip.Addr) error {
	var troubles []Trouble
	defer func() { t.Tell(troubles...) }()
	t.mu.Lock()
	defer t.mu.Unlock()
	c, err := t.receiver(cmp.Or(report.ClientID, from.String()), report.Name, from)
	if err != nil {
		return err
	}
	for _, f := range report.Files {
		switch sent, _, ok := t.lookup(f.URI); {
		case !ok || !t.expected.has(sent.TOI) || !isAbout(f, &sent):
		case f.Success && c.has.set(sent.TOI, true) > 0:
			c.Files++
			c.Failed += c.failed.set(sent.TOI, false)
			c.RepairedBytes += f.RepairedBytes
			t.count++
		case !f.Success && f.Reason != "" && t.fail(c, sent.TOI, &f):
			troubles = append(troubles, c.trouble(f.URI, f.Reason))
		}
	}
	return nil
}

// isAbout reports whether a report is about this version, as far as it tells.
func isAbout(f repair.FileReport, sent *flute.File) bool {
	if sent.Unhashed() { // nobody can have verified it
		return !f.Success
	}
	agree := func(a, b []byte) bool { return a == nil || b == nil || bytes.Equal(a, b) }
	return agree(sent.MD5, f.MD5) && agree(sent.XXH64, f.XXH64)
}

// Changed has a value after a report.
func (t *Tally) Changed() <-chan struct{} { return t.changed }

// Counts sums a tally up.
type Counts struct {
	Files            int // that are expected
	Known            int // receivers
	Complete         int // receivers that have every file
	Enrolled         int // receivers that answered the roll
	EnrolledComplete int
	Failing          int    // receivers that have said why they lack a file
	Strangers        int    // that lack the key, and are not among the others
	Settled          int    // receivers that have, or have said why they lack, each file
	Confirmations    uint64 // ever
}

// Counts returns the sums.
func (t *Tally) Counts() Counts {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := Counts{Files: t.files, Known: len(t.byID), Enrolled: t.enrolled, Strangers: len(t.strangers), Confirmations: t.count}
	for _, c := range t.byID {
		if c.Files+c.Failed == t.files {
			n.Settled++
		}
		if c.Files == t.files && !c.twin {
			if n.Complete++; c.enrolled {
				n.EnrolledComplete++
			}
		} else if c.Failed > 0 || c.twin {
			n.Failing++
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
			if t.expected.has(toi) && !c.has.has(toi) {
				c.Missing = append(c.Missing, location)
			}
		}
	}
	var all []Receiver
	for _, c := range t.byID {
		if c.Of = t.files; c.Failed == 0 {
			c.Reason = ""
		}
		all, c.Missing = append(all, c.Receiver), nil
	}
	slices.SortFunc(all, func(a, b Receiver) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), a.Address.Compare(b.Address), cmp.Compare(a.ID, b.ID))
	})
	return all
}
