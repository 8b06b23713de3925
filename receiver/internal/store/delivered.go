package store

const maxSettled = 1 << 20

// Transfer is what became of the files of one sender's session. The zero value has none.
type Transfer struct {
	settled map[uint64]outcome // by Description.Key
	run     uint32
}

// outcome is what became of a version, and in which run of its sender.
type outcome struct {
	delivered bool
	run       uint32
}

// Restart says that the sender seems to have started again.
func (t *Transfer) Restart() { t.run++ }

// Settle notes an outcome. It reports whether that is the version's first in this session, or its first delivery.
func (t *Transfer) Settle(d *Description, delivered bool) bool {
	key := d.Key()
	old, again := t.settled[key]
	if again && !delivered {
		return false
	}
	if t.settled == nil || len(t.settled) >= maxSettled {
		t.settled = map[uint64]outcome{}
	}
	t.settled[key] = outcome{delivered, t.run}
	return !old.delivered
}

// Delivery is the answer to "is this file delivered?".
type Delivery struct {
	Held  bool // it lies in the folder
	Taken bool // it was delivered, and the user has since moved or changed it
	News  bool // the user has not been told
	Owed  bool // this run of the sender has not been told
}

// Delivered says whether a file needs no receiving, and if so settles it. listed
// is for a file from a catalog: whether multicast described this very
// transmission, and whether that session is still heard.
func (s *Store) Delivered(t *Transfer, o *Offer, listed, heard bool) (d Delivery) {
	was := t.settled[o.Key()]
	switch {
	case o.standing.Holds(o.version):
		d.Held = true
		if o.SignedAt.After(o.standing.SignedAt) { // so that no version signed in between is taken later
			s.enqueue(&job{Description: &o.Description, kind: recording})
		}
	case listed && !o.standing.Ours && was.delivered && (was.run == t.run || heard):
		d.Taken = true
	default:
		return d
	}
	d.News, d.Owed = !was.delivered, was != outcome{true, t.run}
	t.Settle(&o.Description, true)
	return d
}
