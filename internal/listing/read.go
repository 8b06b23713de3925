package listing

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/klauspost/compress/flate"
)

// maxPartBytes leaves room for the longest entry and the patterns.
const maxPartBytes = 64 << 10

var errDamaged = errors.New("the listing is damaged")

// Identify returns the listing that a part belongs to.
func Identify(part []byte) (id ID, err error) {
	switch {
	case len(part) > 0 && part[0] > format:
		return id, fmt.Errorf("the listing has format %d, from a newer Flutecast; this one reads format %d", part[0], format)
	case len(part) <= 1+len(id) || part[0] != format:
		return id, errDamaged
	}
	return ID(part[1:]), nil
}

// Reader puts one listing together from its parts, which may come in any order, and repeatedly.
type Reader struct {
	parts   map[uint64][]Entry
	total   uint64 // parts; 0 until the last has come
	terms   Terms
	entries int
	size    int
}

// Add takes a part, and returns the listing once it is whole.
func (r *Reader) Add(part []byte) (*Listing, error) {
	_, err := Identify(part)
	if err != nil {
		return nil, err
	}
	c := cursor{b: part[1+len(ID{}):]}
	number := c.number(MaxEntries)
	if _, known := r.parts[number]; known {
		return nil, nil
	}
	c.b, err = io.ReadAll(io.LimitReader(flate.NewReader(bytes.NewReader(c.b)), maxPartBytes+1))
	if err != nil || len(c.b) > maxPartBytes {
		return nil, errDamaged
	}
	size := len(c.b)
	terms, last := c.terms()
	var entries []Entry
	for len(c.b) > 0 && !c.damaged {
		entries = append(entries, c.entry())
	}
	if c.damaged {
		return nil, errDamaged
	}
	if r.entries+len(entries) > MaxEntries || r.size+size > maxBytes {
		return nil, errTooLong
	}
	if r.parts == nil {
		r.parts = map[uint64][]Entry{}
	}
	r.parts[number], r.entries, r.size = entries, r.entries+len(entries), r.size+size
	if last {
		r.terms, r.total = terms, number+1
	}
	return r.whole(), nil
}

func (r *Reader) whole() *Listing {
	if r.total == 0 || uint64(len(r.parts)) < r.total {
		return nil
	}
	parts := make([][]Entry, r.total)
	for number := range r.total {
		var ok bool
		if parts[number], ok = r.parts[number]; !ok {
			return nil
		}
	}
	entries, unsent := slices.Concat(parts...), map[string]bool{}
	for i := range slices.Backward(entries) {
		if e := &entries[i]; e.Kind == Unsent {
			unsent[e.Path] = true
		} else if e.Kind == File && unsent[e.Path] {
			e.Kind = Other
		}
	}
	return &Listing{r.terms, slices.DeleteFunc(entries, func(e Entry) bool { return e.Kind == Unsent })}
}

// cursor reads fields, and remembers whether any was wrong.
type cursor struct {
	b       []byte
	damaged bool
}

func (c *cursor) number(most uint64) uint64 {
	v, n := binary.Uvarint(c.b)
	if n <= 0 || v > most {
		c.damaged = true
		return 0
	}
	c.b = c.b[n:]
	return v
}

func (c *cursor) text() string {
	n := c.number(maxPartBytes)
	if n > uint64(len(c.b)) {
		c.damaged = true
		return ""
	}
	s := string(c.b[:n])
	c.b = c.b[n:]
	return s
}

func (c *cursor) time() time.Time {
	seconds, n := binary.Varint(c.b)
	c.b, c.damaged = c.b[max(n, 0):], c.damaged || n <= 0
	return time.Unix(seconds, int64(c.number(1e9-1)))
}

func (c *cursor) terms() (t Terms, last bool) {
	flags := c.number(2*flagDelete - 1)
	if flags&flagLast == 0 {
		return t, false
	}
	t = Terms{Archive: flags&flagArchive != 0, Delete: flags&flagDelete != 0, Began: c.time(), Base: c.text()}
	for range c.number(uint64(len(c.b))) {
		t.Exclude = append(t.Exclude, c.text())
	}
	return t, true
}

func (c *cursor) entry() Entry {
	e := Entry{
		Kind: Kind(c.number(uint64(Unsent))), Depth: int(c.number(maxPartBytes)), Path: c.text(),
		Mode: modeOf(c.number(0o7777)), ModTime: c.time(), Target: c.text(),
	}
	// A path has one spelling, so that it has one record at the receiver.
	for name := range strings.SplitSeq(e.Path, "/") {
		c.damaged = c.damaged || name == "" || name == "." || name == ".." || strings.ContainsRune(name, 0)
	}
	return e
}
