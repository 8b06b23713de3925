package flute

import (
	"iter"
	"math"
	"time"
)

// A session remembers each file until its FDT expires, and may have a million. So these are small.

type toi struct{ high, low uint64 }

// entry is a described TOI. A finished file keeps just enough to be recognised.
type entry struct {
	fingerprint uint64
	transfer    *transfer
	expires     expiry
	used        bool
	passedOver  bool // it was not the newest version when it was described
}

// expiry is Unix seconds on our clock.
type expiry uint32

func expiryAt(seconds int64) expiry { return expiry(min(max(seconds, 0), math.MaxUint32)) }

func (e expiry) passed(now time.Time) bool { return int64(e) < now.Unix() }

// pageEntries consecutive TOIs share a page, as senders count them up.
const pageEntries = 8

type entryPage [pageEntries]entry

// entryTable holds the entries by TOI. An entry stays in its place until it is removed.
type entryTable map[toi]*entryPage

func (id toi) page() toi { return toi{id.high, id.low &^ (pageEntries - 1)} }

func (t entryTable) get(id toi) *entry {
	if page := t[id.page()]; page != nil && page[id.low%pageEntries].used {
		return &page[id.low%pageEntries]
	}
	return nil
}

func (t entryTable) add(id toi) *entry {
	page := t[id.page()]
	if page == nil {
		page = new(entryPage)
		t[id.page()] = page
	}
	page[id.low%pageEntries] = entry{used: true}
	return &page[id.low%pageEntries]
}

// remove takes out an entry that is there.
func (t entryTable) remove(id toi) {
	page := t[id.page()]
	if page[id.low%pageEntries] = (entry{}); *page == (entryPage{}) {
		delete(t, id.page())
	}
}

func (t entryTable) all() iter.Seq2[toi, *entry] {
	return func(yield func(toi, *entry) bool) {
		for first, page := range t {
			for i := range page {
				if page[i].used && !yield(toi{first.high, first.low + uint64(i)}, &page[i]) {
					return
				}
			}
		}
	}
}

// version is the newest description of a location.
type version struct {
	id       toi
	instance uint32
	expires  expiry
}
