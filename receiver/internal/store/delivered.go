package store

import (
	"strconv"

	"github.com/cespare/xxhash/v2"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/span"
	"example.com/flutecast/receiver/internal/folder"
)

const maxRemembered = 1 << 20 // files of one transfer

// Sender is what the store needs to know of the sender behind a [Transfer].
type Sender interface {
	// Run names this run of the sender, or is empty while that is not known.
	Run() string
	// Resumable reports whether the run may go on in another session, as when a standby takes over.
	Resumable() bool
	// Present reports whether the sender is still at work.
	Present() bool
	// Offers reports whether a file may still be part of the transfer. If the
	// sender later says that it is not, [Transfer.Release] follows.
	Offers(path, location string) bool
}

// Transfer is what became of the files of one sender's session.
type Transfer struct {
	store     *Store
	sender    Sender
	tsi       uint64
	run       uint16
	began     uint64              // its run's place among all that the store has seen
	tops      map[uint64]struct{} // hashes of the first names in its run's paths
	roots     map[uint64]struct{} // hashes of the trees in its last listing
	files     map[uint64]entry    // by hash of the location
	locations map[uint64]string   // by hash of the path, where that is not the path's own file: URL
	tally     Tally
	tois      toiSet // those in tally.Delivered
	confirmed toiSet // those of them that have a receipt
}

type fate uint8

const (
	unknown fate = iota
	underWay
	failed
	delivered
)

// entry is the fate of a location's latest version, in the run that last offered it.
type entry struct {
	key  uint64
	toi  uint32
	run  uint16
	fate fate
}

// Tally counts the files of a sender's current run.
type Tally struct {
	Delivered, Failed int
	LastTOI           uint64 // the highest that was delivered
}

// Begin returns the record of a new session.
func (s *Store) Begin(sender Sender, tsi uint64) *Transfer {
	t := &Transfer{store: s, sender: sender, tsi: tsi}
	s.runs++
	s.transfers[t], t.began = struct{}{}, s.runs
	return t
}

// End lets other transfers have this one's paths.
func (t *Transfer) End() { delete(t.store.transfers, t) }

// Restart says that the sender has started again. What it was told before no longer counts.
func (t *Transfer) Restart() {
	t.run++
	t.store.runs++
	t.began, t.tops, t.roots = t.store.runs, nil, nil
	t.tally, t.tois, t.confirmed, t.locations = Tally{}, nil, nil, nil
}

// TSI returns that of the session.
func (t *Transfer) TSI() uint64 { return t.tsi }

// Tally returns the counts so far.
func (t *Transfer) Tally() Tally { return t.tally }

// set notes a file's fate, and returns what was known of its location.
func (t *Transfer) set(d *Description, f fate) (was entry) {
	at := xxhash.Sum64String(d.File.Location)
	if was = t.files[at]; was.fate == failed && was.run == t.run {
		t.tally.Failed--
	}
	if t.files == nil || was.fate == unknown && len(t.files) >= maxRemembered {
		t.files, t.locations = map[uint64]entry{}, nil
	}
	t.files[at] = entry{d.Key(), uint32(d.File.TOI), t.run, f}
	if f == failed {
		t.tally.Failed++
	} else {
		t.hold(d)
		t.noteTop(d.Path)
	}
	if f == delivered {
		t.Count(&d.File)
	}
	return was
}

// Count has the tally take a file as delivered. It is for those that the user does not want.
func (t *Transfer) Count(f *flute.File) {
	if len(t.tois) >= maxRemembered {
		t.tois, t.confirmed, t.tally.Delivered = nil, nil, 0
	}
	if t.tois.add(f.TOI) {
		t.tally.Delivered++
		t.tally.LastTOI = max(t.tally.LastTOI, f.TOI)
	}
}

// News is who has yet to hear of an outcome.
type News struct {
	User   bool
	Sender bool // this run of it
}

// Settle notes that a file was delivered, or that it failed.
func (t *Transfer) Settle(d *Description, ok bool) News {
	if ok {
		tag := t.tag(d)
		t.store.noteReceipt(d, tag)
		t.confirm(d, tag)
		return t.settle(d, delivered)
	}
	return t.settle(d, failed)
}

func (t *Transfer) settle(d *Description, f fate) News {
	was := t.set(d, f)
	changed := was.fate != f || was.key != d.Key()
	return News{User: changed, Sender: changed || was.run != t.run || was.toi != uint32(d.File.TOI)}
}

// tag stands for this transmission of a file, also in a later process. A copy of the folder has another ID, and so had no part in it.
func (t *Transfer) tag(d *Description) folder.Tag {
	run := t.sender.Run()
	if run == "" {
		return 0
	}
	var buf [256]byte
	b := append(append(append(append(buf[:0], t.store.ID()...), ' '), run...), ' ')
	return folder.NewTag(xxhash.Sum64(append(append(strconv.AppendUint(b, d.File.TOI, 10), ' '), d.File.Location...)))
}

// confirm reports whether the user has heard of this transmission, in this session or an earlier one.
func (t *Transfer) confirm(d *Description, tag folder.Tag) (told bool) {
	if tag == 0 {
		return false
	}
	if t.confirmed.add(d.File.TOI); !t.sender.Resumable() {
		return false
	}
	s, key := t.store, uint64(tag)^d.Key()
	if _, told = s.told[key]; s.told == nil || !told && len(s.told) >= maxRemembered {
		s.told = map[uint64]struct{}{}
	}
	s.told[key] = struct{}{}
	return told
}

// Confirmed returns TOIs of this run for which a catalog's entry would change nothing.
func (t *Transfer) Confirmed() span.Set { return t.confirmed.spans() }

// Delivery is the answer to "is this file delivered?".
type Delivery struct {
	Held  bool // it lies in the folder, intact
	Taken bool // this transmission delivered it, and the user has since moved or changed it
	News
}

// Delivered says whether a file needs no receiving, and if so settles it. Only
// a file that a catalog has listed can be Taken: one in an FDT is being sent again.
func (t *Transfer) Delivered(o *Offer, listed bool) (answer Delivery) {
	s, d, tag := t.store, &o.Description, t.tag(&o.Description)
	noted := o.standing.Received(o.version, tag)
	settled := t.files[xxhash.Sum64String(d.File.Location)] == entry{d.Key(), uint32(d.File.TOI), t.run, delivered}
	switch {
	case o.standing.Holds(o.version):
		if answer.Held = s.InPlace() == nil; !answer.Held {
			return answer
		}
		if s.spell(d); o.SignedAt.After(o.standing.SignedAt) { // so that no version signed in between is taken later
			s.enqueue(&job{Description: d, kind: recording})
		}
	case !listed || o.standing.Ours && (!settled || !o.standing.Recorded(o.version)): // a listing may be just changing its time
		return answer
	case noted, settled:
		answer.Taken = true
	default:
		return answer
	}
	if !noted {
		s.noteReceipt(d, tag)
	}
	told := t.confirm(d, tag)
	answer.News = t.settle(d, delivered)
	answer.User = answer.User && answer.Held && !told
	return answer
}

// noteReceipt has the ledger remember a delivery, so that a file which the user
// has moved away does not come again after this receiver's restart.
func (s *Store) noteReceipt(d *Description, tag folder.Tag) {
	if tag == 0 || d.Digest.Name == "" {
		return
	}
	if s.receipts = append(s.receipts, folder.Receipt{Path: d.Path, Version: d.version, Tag: tag}); s.noting {
		return
	}
	s.noting = true
	s.loop.Go(func() {
		s.loop.Enter()
		defer s.loop.Leave()
		for len(s.receipts) > 0 {
			batch := s.receipts
			s.receipts = nil
			s.loop.Leave()
			s.warnIf(s.folder.Note(batch))
			s.loop.Enter()
		}
		s.noting = false
	})
}
