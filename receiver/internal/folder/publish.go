package folder

import (
	"errors"
	"io/fs"
	"os"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"example.com/flutecast/internal/listing"
)

// Item is a verified file for Publish.
type Item struct {
	Path     string
	Temp     string      // its name in Work; empty to record that the file at Path is this version
	Info     fs.FileInfo // of the file as it was verified
	Version  Version
	SignedAt time.Time
	Metadata *listing.Metadata // nil leaves a new file the mode and time that it has
	Handover *Handover         // entered if the file is new
	// Admit decides on what lies at Path now, obstacles included. It may clear Temp.
	Admit func(Standing) error
	Err   error

	there  Standing
	record record
}

// Publish syncs the items that have no Err, and gives them their names. An item
// whose Err is still nil afterwards is durable. No two may have the same Path.
func (f *Folder) Publish(items []*Item) {
	f.syncTemps(items)

	f.publish.Lock()
	defer f.publish.Unlock()
	f.name(items)
}

// name is the part of Publish that holds the lock.
func (f *Folder) name(items []*Item) {
	f.near.leave()
	defer f.near.leave()
	failAll(items, f.InPlace())
	records := map[pathKey]record{}
	var handovers []*Handover
	for _, it := range items {
		if it.Err == nil {
			it.Err = f.admit(it)
		}
		if it.Err != nil {
			continue
		}
		if records[keyOf(it.Path)] = it.record; it.Temp != "" && it.Handover != nil {
			handovers = append(handovers, it.Handover)
		}
	}
	failAll(items, f.handovers.add(handovers))
	if slices.ContainsFunc(items, func(it *Item) bool { return it.Err == nil }) {
		failAll(items, f.ledger.put(records))
	}

	f.near.leave() // the ledger's sync may have taken long
	dirs := newChangedDirs()
	for _, it := range items {
		if it.Err == nil && it.Temp != "" {
			it.Err = f.move(it, &dirs)
		}
		if it.Err != nil && it.Handover != nil && it.Handover.ID > 0 {
			_ = f.HandedOver(it.Handover) // a later run skips it anyway, as the file is not there
		}
	}
	failAll(items, f.syncDirs(dirs))
	f.complete(items, dirs.records)
}

// complete writes the records that had to wait until the items had their names.
func (f *Folder) complete(items []*Item, records map[pathKey]record) {
	for _, it := range items {
		if it.Err != nil && it.Temp != "" && it.Metadata != nil {
			f.undress(it.Temp, it.Info)
		} else if it.Err == nil && it.record.version != it.Version {
			it.record.version = it.Version
			records[keyOf(it.Path)] = it.record
		}
	}
	// If these are lost, files are compared once more, and folders count as the user's.
	failAll(items, f.ledger.write(records, false))
}

func failAll(items []*Item, err error) {
	for _, it := range items {
		if it.Err == nil {
			it.Err = err
		}
	}
}

// admit makes an item's record.
func (f *Folder) admit(it *Item) (err error) {
	if it.there, err = f.inspect(it.Path, f.walkNear); err != nil {
		return err
	}
	s := &it.there
	if err := it.Admit(*s); err != nil {
		return err
	}
	r := &it.record
	*r = record{version: it.Version, stamp: s.stamp}
	for _, at := range []time.Time{s.SignedAt, it.SignedAt} {
		if !at.IsZero() {
			r.signedAt = max(r.signedAt, at.UnixNano())
		}
	}
	if it.Temp == "" {
		if !s.Ours {
			r.flags = flagForeign
		}
		if s.record.version == it.Version {
			r.setTag(s.record.tag())
		}
		return nil
	}
	if err := f.dress(f.Work, it.Temp, it); err != nil {
		return err
	}
	// Windows and network file systems settle a file's time only when it is closed.
	info, ok := f.direct.statTemp(it.Temp)
	if !ok {
		if info, err = f.Work.Lstat(it.Temp); err != nil {
			return err
		}
	}
	if info.Size() != it.Info.Size() {
		return errors.New("something else changed its work file")
	}
	if r.stamp = stampOf(info); s.Ours {
		r.earlier = s.stamp
	}
	if s.Exists && r.stamp == s.stamp { // senders set times, so the old file could pass for this one until it is replaced
		r.version = Version{}
	}
	return nil
}

// Receipt says in which transmission a version was delivered.
type Receipt struct {
	Path    string
	Version Version
	Tag     Tag
}

// Note keeps receipts for [Standing.Received], the last for each path. It does
// not sync them: a file whose receipt is lost at worst comes again.
func (f *Folder) Note(receipts []Receipt) error {
	f.publish.Lock()
	defer f.publish.Unlock()
	records := map[pathKey]record{}
	for _, receipt := range receipts {
		key := keyOf(receipt.Path)
		r, err := f.ledger.get(key)
		if err != nil {
			return err
		}
		if r.version == receipt.Version && r.tag() != receipt.Tag {
			r.setTag(receipt.Tag)
			records[key] = r
		}
	}
	return f.ledger.write(records, false)
}

type changedDirs struct {
	names     map[string]bool
	elsewhere bool // some are on another file system
	records   map[pathKey]record
}

func newChangedDirs() changedDirs {
	return changedDirs{names: map[string]bool{}, records: map[pathKey]record{}}
}

const (
	// From this many files on, one sync of the file system is quicker than one each.
	syncAllFrom   = 32
	parallelSyncs = 16 // a journal commits them together
)

func (f *Folder) syncTemps(items []*Item) {
	f.writeBackInSteps(items)
	if len(items) >= syncAllFrom && syncFileSystem(f.root) == nil {
		return
	}
	var group errgroup.Group
	group.SetLimit(parallelSyncs)
	for _, it := range items {
		if it.Err == nil && it.Temp != "" {
			group.Go(func() error {
				it.Err = syncName(f.Work, it.Temp, os.O_RDWR)
				return nil
			})
		}
	}
	_ = group.Wait() // each error is in its item
}

func (f *Folder) syncDirs(dirs changedDirs) error {
	// Windows cannot sync a folder, and journals the rename itself.
	if runtime.GOOS == "windows" || len(dirs.names) >= syncAllFrom && !dirs.elsewhere && syncFileSystem(f.root) == nil {
		return nil
	}
	for dir := range dirs.names {
		if err := syncName(f.root, dir, os.O_RDONLY); err != nil && !errors.Is(err, errors.ErrUnsupported) && !errors.Is(err, fs.ErrPermission) {
			return err
		}
	}
	return nil
}

func syncName(root *os.Root, name string, flag int) error {
	file, err := root.OpenFile(name, flag, 0)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}
