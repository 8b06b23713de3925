package tally

import (
	"cmp"
	"net/netip"

	"example.com/flutecast/flute/repair"
)

const (
	maxStrangers = 256
	noKey        = "refused: it does not have this transfer's group key, so it is not counted"
	twins        = "not counted: more than one receiver has this ID; on each, stop recv and remove .flutecast/state.json"
)

// Trouble is what went wrong at a receiver. Location is empty if it is about no one file.
type Trouble struct {
	ID, Name         string
	Address          netip.Addr
	Location, Reason string
}

// fail is called under mu, and returns whether the reason is news.
func (t *Tally) fail(c *confirmed, toi uint64, f *repair.FileReport) bool {
	c.Files += c.has.set(toi, false)
	news := c.failed.set(toi, true)
	c.Failed += news
	changed := c.Reason != f.Reason
	c.Reason = f.Reason
	return news > 0 || changed && c.Failed == 1
}

func (c *confirmed) trouble(location, reason string) Trouble {
	return Trouble{c.ID, c.Name, c.Address, location, reason}
}

// Meet notes who a receiver is, for [Tally.Remark], where somebody else counts its files.
func (t *Tally) Meet(id, name string, from netip.Addr) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.met) >= maxReceivers {
		clear(t.met)
	}
	t.met[id] = &confirmed{Receiver: Receiver{ID: id, Name: name, Address: from}}
}

// Left tells that the rate no longer follows a receiver. One that has every file may well have gone.
func (t *Tally) Left(id, reason string, files int) {
	t.mu.Lock()
	c := t.byID[id]
	done := c != nil && c.Files >= max(files, t.files, 1)
	t.mu.Unlock()
	if !done {
		t.Remark(id, reason)
	}
}

// Remark tells of a trouble that the sender has seen at a receiver.
func (t *Tally) Remark(id, reason string) {
	t.mu.Lock()
	trouble := cmp.Or(t.byID[id], t.met[id], &confirmed{Receiver: Receiver{ID: id}}).trouble("", reason)
	t.mu.Unlock()
	t.Tell(trouble)
}

// Twin tells, once, of an ID that receivers share. Nothing says which of them has confirmed a file, so it is never complete.
func (t *Tally) Twin(id string) {
	t.mu.Lock()
	c := t.byID[id]
	news := c != nil && !c.twin
	if news {
		c.twin = true
	}
	t.mu.Unlock()
	if news {
		t.Remark(id, twins)
	}
}

// Stranger tells, once, of a receiver whose word is not authenticated. It is never counted.
func (t *Tally) Stranger(id, name string, from netip.Addr) {
	t.mu.Lock()
	_, known := t.strangers[id]
	news := !known && len(t.strangers) < maxStrangers
	if news {
		t.strangers[id] = struct{}{}
	}
	t.mu.Unlock()
	if news {
		t.Tell(Trouble{ID: id, Name: name, Address: from, Reason: noKey})
	}
}

// Tell passes troubles on, one at a time.
func (t *Tally) Tell(troubles ...Trouble) {
	if len(troubles) == 0 {
		return
	}
	t.telling.Lock()
	defer t.telling.Unlock()
	for _, trouble := range troubles {
		t.onTrouble(trouble)
	}
}
