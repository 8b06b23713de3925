package receiver

import (
	"errors"
	"slices"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/listing"
	"example.com/flutecast/receiver/internal/backchannel"
	"example.com/flutecast/receiver/internal/store"
)

// maxListings is how many of one session are kept. Only a capture of several runs has more than one.
const maxListings = 4

var errNoListing = errors.New("the listing of links, folders, permissions and deletions has not arrived")

// Tree is the outcome of what a sender's Archive or Delete asks for, beyond the content of files.
type Tree struct {
	TSI            uint64
	Paths          []string // of the files and folders that the sender named, under Config.Dir
	Links, Folders int      // that are in place
	Deleted        []string // under Config.Dir
	Err            error    // why not everything is in place; a later Tree may still say that it is
}

// trees puts one session's listings into effect, each once its files have arrived or will not.
type trees struct {
	*origin
	listings []*arrival
	promised bool   // files have come with metadata, so a listing will follow
	told     string // the last fault of a part
}

// arrival is a listing on its way in.
type arrival struct {
	id       listing.ID
	reader   *listing.Reader  // until it is whole
	whole    *listing.Listing // from then until it is done with
	last     flute.File       // the part that stands for it in reports
	signedAt time.Time
	settled  int // entries that need no more waiting

	busy      bool
	fault     string // of the last try
	delivered int    // files, at that try
	retryAt   time.Time
	pause     time.Duration
}

// take reads a part of a listing.
func (t *trees) take(f *flute.File) {
	data, signedAt, err := t.in.store.ReadInline(f)
	if err == nil {
		err = t.add(f, data, signedAt)
	}
	if err != nil {
		if f.Location == listing.Location {
			t.link.Explain(f, reason(Refused, err))
		}
		if t.promised = false; t.told != err.Error() {
			t.told = err.Error()
			t.in.results.addTree(Tree{TSI: t.transfer.TSI(), Err: err})
		}
	}
}

func (t *trees) add(f *flute.File, data []byte, signedAt time.Time) error {
	id, err := listing.Identify(data)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(t.listings, func(a *arrival) bool { return a.id == id })
	if i < 0 {
		t.listings = append(t.listings[max(len(t.listings)-maxListings+1, 0):], &arrival{id: id, reader: new(listing.Reader), pause: firstPause})
		i = len(t.listings) - 1
	}
	a := t.listings[i]
	if t.promised = false; a.reader == nil {
		return nil
	}
	if t.in.progressAt = t.in.loop.Now(); f.Location == listing.Location {
		a.last, a.signedAt = *f, signedAt
	}
	if a.whole, err = a.reader.Add(data); a.whole != nil {
		a.reader = nil
		t.advance()
	}
	return err
}

// promise notes a file that has metadata.
func (t *trees) promise() { t.promised = len(t.listings) == 0 && t.told == "" }

// pending reports whether a listing has yet to be tried.
func (t *trees) pending() bool {
	return t.promised || slices.ContainsFunc(t.listings, func(a *arrival) bool { return a.reader != nil && t.told == "" || a.whole != nil && a.fault == "" })
}

// advance arranges the first listing whose time has come.
func (t *trees) advance() {
	if !t.promised && len(t.listings) == 0 {
		return
	}
	ended := !t.in.loop.Replaying() && t.link.Ended(DefaultSilence) && len(t.objects) == 0
	if ended {
		t.giveUp()
	}
	for _, a := range t.listings {
		if a.busy {
			return
		}
		if a.whole != nil && t.due(a, ended) {
			t.arrange(a)
			return
		}
	}
}

func (t *trees) due(a *arrival, ended bool) bool {
	if a.fault != "" {
		news := t.transfer.Tally().Delivered > a.delivered && len(t.objects) == 0
		return news || !ended && t.in.loop.Now().After(a.retryAt)
	}
	for entries := a.whole.Entries; a.settled < len(entries); a.settled++ {
		if e := &entries[a.settled]; e.Kind == listing.File && !t.transfer.Settled(e.Path) {
			return ended
		}
	}
	return true
}

// giveUp tells of the listings that are not whole. Their parts may still come.
func (t *trees) giveUp() {
	lacking := t.promised || slices.ContainsFunc(t.listings, func(a *arrival) bool { return a.reader != nil })
	if t.promised = false; lacking && t.told == "" {
		if t.told = errNoListing.Error(); !t.transfer.Replaced() {
			t.in.results.addTree(Tree{TSI: t.transfer.TSI(), Err: errNoListing})
		}
	}
}

// finish arranges one listing as far as its files have come, and reports whether there was one.
func (t *trees) finish() bool {
	t.giveUp()
	for _, a := range t.listings {
		if a.whole != nil && !a.busy && t.due(a, true) {
			t.arrange(a)
			return true
		}
	}
	return false
}

func (t *trees) arrange(a *arrival) {
	a.busy, a.delivered = true, t.transfer.Tally().Delivered
	t.transfer.Arrange(a.whole, a.signedAt, func(done store.Arranged) {
		a.busy = false
		tree, current := t.outcome(a, done), slices.Contains(t.listings, a)
		if done.Err == nil {
			if a.whole = nil; current {
				t.transfer.Count(&a.last)
				t.link.Report(&a.last, backchannel.Outcome{Delivered: true})
			}
			t.in.results.addTree(tree)
			return
		}
		if errors.Is(done.Err, store.ErrReplaced) { // the user hears of the later one
			if a.whole = nil; current {
				t.link.Explain(&a.last, reason(Refused, done.Err))
			}
			return
		}
		if a.fault != done.Err.Error() || len(done.Deleted) > 0 {
			if a.fault = done.Err.Error(); current {
				t.link.Explain(&a.last, reason(Refused, done.Err))
			}
			t.in.results.addTree(tree)
		}
		if a.retryAt, a.pause = t.in.loop.Now().Add(a.pause), min(2*a.pause, longestPause); errors.Is(done.Err, store.ErrSuperseded) {
			a.whole = nil
		}
	})
}

func (t *trees) outcome(a *arrival, done store.Arranged) Tree {
	tree := Tree{TSI: t.transfer.TSI(), Links: done.Links, Folders: done.Folders, Err: done.Err}
	for i := range a.whole.Entries {
		if e := &a.whole.Entries[i]; e.Depth == 0 {
			tree.Paths = append(tree.Paths, t.in.store.Path(e.Path))
		}
	}
	for _, path := range done.Deleted {
		tree.Deleted = append(tree.Deleted, t.in.store.Path(path))
	}
	return tree
}

// finishTrees is for when no more files will come. It must not be called in a turn.
func (r *Receiver) finishTrees() {
	for more := true; more; r.loop.Wait() {
		more = false
		r.loop.Enter()
		for g := range r.sessions.origins {
			more = g.trees.finish() || more
		}
		r.loop.Leave()
	}
}
