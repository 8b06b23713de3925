package transfer

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"iter"
	"maps"
	"math/big"
	"net/netip"
	"slices"
	"strings"
	"sync"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/sender"
)

const (
	maxReceivers = 1 << 16
	maxListed    = 1000 // missing files named for one receiver
	mostNamed    = 5    // in a message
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

type confirmed struct {
	Receiver
	has big.Int // a bit for each TOI
}

// tally keeps who has which file.
type tally struct {
	session *sender.Session
	changed chan struct{}

	mu        sync.Mutex
	files     int // less those withdrawn
	withdrawn big.Int
	byID      map[string]*confirmed
	count     uint64
}

func newTally(session *sender.Session) *tally {
	return &tally{session: session, changed: make(chan struct{}, 1), byID: map[string]*confirmed{}}
}

func (t *tally) expect(files int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.files += files
}

// withdraw stops waiting for a file that could not be sent.
func (t *tally) withdraw(toi uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.withdrawn.SetBit(&t.withdrawn, int(toi), 1)
	t.files--
	for _, c := range t.byID {
		c.Files -= int(c.has.Bit(int(toi)))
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
		sent, _, ok := t.session.Lookup(f.URI)
		if i := int(sent.TOI); ok && f.Success && c.has.Bit(i)|t.withdrawn.Bit(i) == 0 && isAbout(f, &sent) {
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

// isAbout reports whether a report is about this version, as far as it tells.
func isAbout(f repair.FileReport, sent *flute.File) bool {
	agree := func(a, b []byte) bool { return a == nil || b == nil || bytes.Equal(a, b) }
	return agree(sent.MD5, f.MD5) && agree(sent.XXH64, f.XXH64)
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
		if c.Files == t.files {
			n++
		}
	}
	return n
}

// receivers names what each lacks of files, which are all that were expected.
func (t *tally) receivers(files iter.Seq[flute.File]) []Receiver {
	t.mu.Lock()
	defer t.mu.Unlock()
	lacking := slices.Collect(maps.Values(t.byID))
	for f := range files {
		lacking = slices.DeleteFunc(lacking, func(c *confirmed) bool { return len(c.Missing) >= min(t.files-c.Files, maxListed) })
		if len(lacking) == 0 {
			break
		}
		for _, c := range lacking {
			if c.has.Bit(int(f.TOI)) == 0 {
				c.Missing = append(c.Missing, f.Location)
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

// shortfall says who and what is missing.
func (t *tally) shortfall(want int, files iter.Seq[flute.File]) error {
	text := fmt.Sprintf("only %d of %d receivers confirmed every file", t.complete(), want)
	t.mu.Lock()
	defer t.mu.Unlock()
	if silent := want - len(t.byID); silent > 0 {
		var names []string
		for f := range files {
			if names = append(names, f.Location); len(names) == mostNamed {
				break
			}
		}
		text += fmt.Sprintf("; %d never reported, and may be missing %s", silent, Some(names, t.files))
	}
	return errors.New(text)
}

// Some lists the first few of total names.
func Some(names []string, total int) string {
	text := strings.Join(names[:min(len(names), mostNamed)], ", ")
	if total > mostNamed {
		text += fmt.Sprintf(" and %d more", total-mostNamed)
	}
	return text
}
