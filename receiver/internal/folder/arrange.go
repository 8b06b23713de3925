package folder

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"example.com/flutecast/internal/listing"
)

// Plan is a listing, and what this receiver allows of it.
type Plan struct {
	*listing.Listing
	SignedAt    time.Time // zero unless the signature was checked
	Overwrite   bool
	AllowDelete bool
	// Delivered reports whether the transfer has delivered that version of Entries[i].
	Delivered func(i int, v Version) bool
	// Replaced, if set, reports whether a later listing has come for the same paths. No other Arrange runs meanwhile.
	Replaced func() bool
	// Fold gives one form to the names that some disk does not tell apart.
	Fold func(path string) string
}

// Arranged is what [Folder.Arrange] did.
type Arranged struct {
	Links, Folders int      // that are in place
	Deleted        []string // paths
	Err            error    // the first thing that is not as listed
}

// arrangement is one call of Arrange.
type arrangement struct {
	*Folder
	Plan
	Arranged
	faults  int
	records map[pathKey]record // to be written
	changed changedDirs        // and files
	folders []*listing.Entry   // that are there
}

// Arrange makes the folder agree with a listing, as far as it may. It deletes
// only if all else is in place. What it has done is durable when it returns.
func (f *Folder) Arrange(plan Plan) Arranged {
	f.publish.Lock()
	defer f.publish.Unlock()
	defer f.near.leave()
	a := &arrangement{Folder: f, Plan: plan, records: map[pathKey]record{}, changed: newChangedDirs()}
	if err := errors.Join(f.InPlace(), a.check()); err != nil {
		return Arranged{Err: err}
	}
	a.each(listing.Folder, a.makeFolder)
	a.arrangeFiles()
	a.fail("", a.flush()) // a link may take the place of a folder, and so of its record
	a.makeLinks()
	if a.Delete && a.faults == 0 {
		a.prune()
	} else if a.Delete {
		a.Err = fmt.Errorf("%w; nothing was deleted", a.Err)
	}
	// Last, and innermost first: a change in a folder sets its time, and its mode may forbid one.
	for _, e := range slices.Backward(a.folders) {
		a.fail(e.Path, a.finishFolder(e))
	}
	if a.fail("", errors.Join(a.flush(), f.syncDirs(a.changed))); a.faults > 1 {
		a.Err = fmt.Errorf("%w (the first of %d faults)", a.Err, a.faults)
	}
	return a.Arranged
}

// fail notes an error, if there is one.
func (a *arrangement) fail(name string, err error) {
	if err == nil {
		return
	}
	if a.faults++; a.Err == nil && name != "" {
		a.Err = fmt.Errorf("%.120q: %w", name, err)
	} else if a.Err == nil {
		a.Err = err
	}
}

func (a *arrangement) each(kind listing.Kind, do func(i int, e *listing.Entry) error) {
	for i := range a.Entries {
		if e := &a.Entries[i]; e.Kind == kind {
			err := CheckName(e.Path)
			if err == nil {
				err = do(i, e)
			}
			a.fail(e.Path, err)
		}
	}
}

func (a *arrangement) flush() error {
	defer clear(a.records)
	return a.ledger.put(a.records)
}

func (a *arrangement) signedAt() int64 {
	if a.SignedAt.IsZero() {
		return 0
	}
	return a.SignedAt.UnixNano()
}

// ErrSuperseded refuses a listing that was signed before something that it names.
var ErrSuperseded = errors.New("the listing is older")

// ErrReplaced refuses a listing that would undo a later one.
var ErrReplaced = errors.New("a later transfer has sent this tree")

func (a *arrangement) check() error {
	if a.Replaced != nil && a.Replaced() {
		return ErrReplaced
	}
	for i := 0; i < len(a.Entries) && !a.SignedAt.IsZero(); i++ {
		r, err := a.ledger.get(keyOf(a.Entries[i].Path))
		if err != nil {
			return err
		}
		if r.signedAt > a.signedAt() {
			return fmt.Errorf("%w than the %.120q signed at %s", ErrSuperseded, a.Entries[i].Path, time.Unix(0, r.signedAt).UTC().Format(time.RFC3339))
		}
	}
	return nil
}

var (
	errNotOurs = errors.New("this receiver did not write it, or someone has changed it; --overwrite lets the sender decide")
	errNoModes = errors.New("this disk does not keep permissions")
)

func (a *arrangement) makeFolder(_ int, e *listing.Entry) error {
	reached, info, err := a.walk(e.Path)
	switch absent := errors.Is(err, fs.ErrNotExist); {
	case err != nil && !absent:
		return err
	case !a.Archive && (absent || reached != e.Path || !info.IsDir()):
		return nil // only those with files in them are made
	case absent || reached != e.Path || !info.IsDir():
		if err := a.clearFor(e.Path, reached, info); err != nil {
			return err
		}
	}
	most := listing.ModeBits
	if a.Archive {
		most = e.Mode
	}
	if a.Archive || info.Mode()&ownerBits == ownerBits {
		if err := a.openUp(e.Path, most, a.records); err != nil {
			return err
		}
	}
	a.folders = append(a.folders, e)
	return a.renew(e.Path)
}

// record returns a path's, also if that is yet to be written.
func (a *arrangement) record(name string) (record, error) {
	key := keyOf(name)
	if r, ok := a.records[key]; ok {
		return r, nil
	}
	return a.ledger.get(key)
}

// clearFor makes the way to a new folder. info, if set, is of what lies in that way at reached.
func (a *arrangement) clearFor(name, reached string, info fs.FileInfo) error {
	if info != nil {
		if err := a.addObstacle(new(Standing), reached, info, notAFolder(reached, info)); err != nil {
			return err
		}
		if err := a.root.Remove(reached); err != nil {
			return err
		}
	}
	a.changed.names[path.Dir(name)] = true
	return a.root.MkdirAll(path.Dir(name), 0o777)
}

func (a *arrangement) finishFolder(e *listing.Entry) error {
	if !a.Archive {
		return nil
	}
	r, err := a.record(e.Path)
	if err != nil {
		return err
	}
	reached, info, err := a.walkNear(e.Path)
	switch {
	case err != nil:
		return err
	case reached != e.Path || !info.IsDir():
		return notAFolder(reached, info)
	case e.Mode&othersBits&^info.Mode() != 0 && !a.adoptable(r, info) && !a.Overwrite:
		return errors.New("this receiver did not make the folder, and will not open it to others; --overwrite lets the sender decide")
	}
	if _, err = a.adjust(e, info); err == nil {
		a.Folders++
	}
	return err
}

// adjust gives a file or a folder its mode and time, and returns how it is then.
func (a *arrangement) adjust(e *listing.Entry, info fs.FileInfo) (_ fs.FileInfo, err error) {
	if hasMode(info, e.Mode) && info.ModTime().Equal(e.ModTime) {
		return info, nil
	}
	a.modes.Lock()
	defer a.modes.Unlock()
	a.changed.names[e.Path] = true
	if !a.near.setTime(e.Path, e.ModTime) {
		err = a.root.Chtimes(e.Path, time.Time{}, e.ModTime)
	}
	err = errors.Join(err, setMode(a.root, e.Path, info, e.Mode))
	now, ok := a.near.lstat(e.Path)
	if !ok || now == nil {
		var statErr error
		if now, statErr = a.root.Lstat(e.Path); statErr != nil {
			return info, errors.Join(err, statErr)
		}
	}
	if err == nil && !hasMode(now, e.Mode) {
		err = errNoModes
	}
	return now, err
}

// arrangeFiles checks that each has arrived, and adjusts those whose content was here already.
func (a *arrangement) arrangeFiles() {
	type change struct {
		*listing.Entry
		info   fs.FileInfo
		record record
	}
	var changes []change
	defer a.near.leave()
	a.each(listing.File, func(i int, e *listing.Entry) error {
		key := keyOf(e.Path)
		r, err := a.ledger.get(key)
		if err != nil {
			return err
		}
		if !a.Delivered(i, r.version) || !a.SignedAt.IsZero() && r.signedAt < a.Began.UnixNano() {
			return errors.New("the file has not arrived")
		}
		if !a.Archive {
			return nil
		}
		reached, info, err := a.walkNear(e.Path)
		switch {
		case errors.Is(err, fs.ErrNotExist), err == nil && (reached != e.Path || !info.Mode().IsRegular() || stampOf(info) != r.stamp):
			return nil // the user has taken it since
		case err != nil:
			return err
		case hasMode(info, e.Mode) && info.ModTime().Equal(e.ModTime):
			return nil
		case r.owns(info) || a.Overwrite:
		case hasMode(info, e.Mode) && info.ModTime().Unix() == e.ModTime.Unix():
			return nil
		default:
			return fmt.Errorf("its mode or time differs, and %w", errNotOurs)
		}
		r.stamp, r.earlier = stamp(e.ModTime, info.Size()), r.stamp
		a.records[key], changes = r, append(changes, change{e, info, r})
		return nil
	})
	// The records go first, so that a crash leaves the files ours.
	if err := a.flush(); err != nil {
		a.fail("", err)
		return
	}
	for _, c := range changes {
		info, err := a.adjust(c.Entry, c.info)
		if a.fail(c.Path, err); stampOf(info) != c.record.stamp { // the disk rounds times
			c.record.stamp = stampOf(info)
			a.records[keyOf(c.Path)] = c.record
		}
	}
}

// makeLinks publishes links as it would files, so that each replaces the last in one step.
func (a *arrangement) makeLinks() {
	const batchSize = 1024
	var batch []*Item
	paths := map[string]bool{}
	publish := func() {
		a.name(batch)
		for _, it := range batch {
			if a.fail(it.Path, it.Err); it.Err == nil {
				a.Links++
			} else {
				_ = a.Work.Remove(it.Temp) // or the next start does
			}
		}
		batch = batch[:0]
	}
	a.each(listing.Link, func(_ int, e *listing.Entry) error {
		if paths[e.Path] = true; underAny(paths, e.Path) {
			return errors.New("it would lie behind another link")
		}
		it, err := a.newLink(e, strconv.Itoa(len(batch))+".link"+tempSuffix)
		if it != nil {
			if batch = append(batch, it); len(batch) == batchSize {
				publish()
			}
		}
		return err
	})
	publish()
}

func underAny(paths map[string]bool, name string) bool {
	for dir := path.Dir(name); dir != "."; dir = path.Dir(dir) {
		if paths[dir] {
			return true
		}
	}
	return false
}

// newLink returns nil if the link is there already.
func (a *arrangement) newLink(e *listing.Entry, temp string) (*Item, error) {
	if (e.Escapes() || strings.Contains(strings.ToLower(e.Target), Hidden)) && a.SignedAt.IsZero() {
		return nil, fmt.Errorf("a link to %.60q may lead out of its tree, and so needs send --sign and recv --trust", e.Target)
	}
	if e.Target == "" || strings.ContainsRune(e.Target, 0) || !a.Archive {
		return nil, errors.New("the link has no target")
	}
	target := filepath.FromSlash(e.Target)
	if reached, info, err := a.walk(e.Path); err == nil && reached == e.Path && isLink(info) && (!keepsLinkTimes || info.ModTime().Unix() == e.ModTime.Unix()) {
		if now, err := a.root.Readlink(e.Path); err == nil && now == target {
			a.Links++
			return nil, a.renew(e.Path)
		}
	}
	_ = a.Work.Remove(temp) // Symlink tells if one is left
	if err := a.symlink(target, e.Path, temp); err != nil {
		return nil, err
	}
	info, err := a.Work.Lstat(temp)
	if err != nil {
		return nil, err
	}
	return &Item{Path: e.Path, Temp: temp, Info: info, SignedAt: a.SignedAt, Metadata: &listing.Metadata{ModTime: e.ModTime}, Admit: a.admitLink}, nil
}

// renew notes that the listing vouches for a path, so that no earlier one can change it.
func (a *arrangement) renew(name string) error {
	r, err := a.record(name)
	if err == nil && r.signedAt < a.signedAt() {
		r.signedAt = a.signedAt()
		a.records[keyOf(name)] = r
	}
	return err
}

func (a *arrangement) admitLink(there Standing) error {
	switch {
	case !a.SignedAt.IsZero() && there.SignedAt.After(a.SignedAt):
		return ErrSuperseded
	case a.Overwrite:
	case there.Exists && !there.Ours:
		return fmt.Errorf("something else has that name, and %w", errNotOurs)
	case there.ForeignFolder():
		return ErrFolder
	}
	return nil
}
