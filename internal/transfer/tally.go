package transfer

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math/big"
	"net/netip"
	"slices"
	"strings"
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
	Missing       []string // locations; the first thousand
	RepairedBytes int64
}

// Label names the receiver for people.
func (r Receiver) Label() string {
	if r.Name != "" {
		return fmt.Sprintf("%s (%s, %s)", r.Name, r.ID, r.Address)
	}
	return fmt.Sprintf("%s (%s)", r.ID, r.Address)
}

type expected struct {
	location   string
	md5, xxh64 []byte
	withdrawn  bool
}

type confirmed struct {
	Receiver
	has big.Int // a bit for each file
}

// tally keeps who has which file.
type tally struct {
	changed chan struct{}

	mu        sync.Mutex
	files     []expected
	index     map[string]int
	withdrawn int
	byID      map[string]*confirmed
	count     uint64
}

func newTally() *tally {
	return &tally{changed: make(chan struct{}, 1), index: map[string]int{}, byID: map[string]*confirmed{}}
}

func (t *tally) expect(files []flute.File) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, f := range files {
		t.index[f.Location] = len(t.files)
		t.files = append(t.files, expected{location: f.Location, md5: f.MD5, xxh64: f.XXH64})
	}
}

// withdraw stops waiting for a file that could not be sent.
func (t *tally) withdraw(location string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	i := t.index[location]
	t.files[i].withdrawn = true
	t.withdrawn++
	for _, c := range t.byID {
		c.Files -= int(c.has.Bit(i))
	}
}

func (t *tally) record(report repair.Report, from netip.Addr) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	id := cmp.Or(report.ClientID, from.String())
	c := t.byID[id]
	if c == nil {
		if len(t.byID) >= maxReceivers {
			return fmt.Errorf("over %d receivers have reported", maxReceivers)
		}
		c = &confirmed{Receiver: Receiver{ID: id}}
		t.byID[id] = c
	}
	c.Name, c.Address = report.Name, from
	for _, f := range report.Files {
		if i, ok := t.index[f.URI]; ok && f.Success && c.has.Bit(i) == 0 && t.files[i].is(f) {
			c.has.SetBit(&c.has, i, 1)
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

// is reports whether a report is about this version, as far as it tells.
func (e *expected) is(f repair.FileReport) bool {
	agree := func(a, b []byte) bool { return a == nil || b == nil || bytes.Equal(a, b) }
	return !e.withdrawn && agree(e.md5, f.MD5) && agree(e.xxh64, f.XXH64)
}

func (t *tally) confirmations() uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.count
}

// complete returns the number of receivers that have every file.
func (t *tally) complete() (n int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, c := range t.byID {
		if c.Files == len(t.files)-t.withdrawn {
			n++
		}
	}
	return n
}

func (t *tally) receivers() []Receiver {
	t.mu.Lock()
	defer t.mu.Unlock()
	var all []Receiver
	for _, c := range t.byID {
		r := c.Receiver
		r.Of = len(t.files) - t.withdrawn
		for i := 0; len(r.Missing) < min(r.Of-r.Files, maxListed); i++ {
			if c.has.Bit(i) == 0 && !t.files[i].withdrawn {
				r.Missing = append(r.Missing, t.files[i].location)
			}
		}
		all = append(all, r)
	}
	slices.SortFunc(all, func(a, b Receiver) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), a.Address.Compare(b.Address), cmp.Compare(a.ID, b.ID))
	})
	return all
}

// shortfall says who and what is missing.
func (t *tally) shortfall(want int) error {
	const most = 5
	all := t.receivers()
	text := fmt.Sprintf("only %d of %d receivers confirmed every file", t.complete(), want)
	if silent := want - len(all); silent > 0 {
		var names []string
		for _, f := range t.files[:min(len(t.files), most)] {
			names = append(names, f.location)
		}
		text += fmt.Sprintf("; %d never reported, and may be missing %s", silent, Some(names, len(t.files)))
	}
	return errors.New(text)
}

// Some lists the first few of total names.
func Some(names []string, total int) string {
	const most = 5
	text := strings.Join(names[:min(len(names), most)], ", ")
	if total > most {
		text += fmt.Sprintf(" and %d more", total-most)
	}
	return text
}
