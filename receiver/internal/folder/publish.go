package folder

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
)

// Standing is what lies at a path.
type Standing struct {
	Exists  bool
	Regular bool
	Size    int64
	Ours    bool    // this receiver wrote it, and nobody has changed it
	Version Version // of the content, if known
	// SignedAt is the time of the newest signed version ever published there.
	SignedAt time.Time

	stamp uint64
}

// Holds reports whether the file is that version.
func (s Standing) Holds(v Version) bool { return v != Version{} && s.Version == v }

// Is reports whether the file has not changed since info was taken.
func (s Standing) Is(info fs.FileInfo) bool { return s.Regular && s.stamp == stampOf(info) }

// Inspect tells what lies at a relative path with forward slashes, or why nothing may be put there.
func (f *Folder) Inspect(name string) (Standing, error) {
	if !filepath.IsLocal(name) || runtime.GOOS == "windows" && strings.ContainsAny(name, `\:`) {
		return Standing{}, errors.New("this system has no such file name")
	}
	for element := range strings.SplitSeq(name, "/") {
		if strings.EqualFold(element, Hidden) {
			return Standing{}, fmt.Errorf("the name %s is reserved", Hidden)
		}
	}
	var s Standing
	r, err := f.ledger.get(keyOf(name))
	if err != nil {
		return s, err
	}
	if r.signedAt != 0 {
		s.SignedAt = time.Unix(0, r.signedAt)
	}
	info, err := f.walk(name)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return s, nil
	case err != nil:
		return s, err
	case info.IsDir():
		return s, errors.New("a folder has that name")
	}
	s.Exists, s.Regular, s.Size, s.stamp = true, info.Mode().IsRegular(), info.Size(), stampOf(info)
	s.Ours = s.Regular && r.flags&flagForeign == 0 && (s.stamp == r.stamp || s.stamp == r.earlier)
	if s.Regular && s.stamp == r.stamp {
		s.Version = r.version
	}
	return s, nil
}

// walk is Lstat that takes no link on the way. The root keeps links from leading
// outside, but one could still lead into the hidden folder.
func (f *Folder) walk(name string) (fs.FileInfo, error) {
	for end := range len(name) {
		if name[end] != '/' {
			continue
		}
		switch info, err := f.root.Lstat(name[:end]); {
		case err != nil:
			return nil, err
		case info.Mode()&fs.ModeSymlink != 0:
			return nil, fmt.Errorf("%s is a symbolic link", name[:end])
		case !info.IsDir():
			return nil, fmt.Errorf("%s is not a folder", name[:end])
		case os.SameFile(info, f.hidden):
			return nil, fmt.Errorf("the folder %s is reserved", Hidden)
		}
	}
	return f.root.Lstat(name)
}

// Item is a verified file for Publish.
type Item struct {
	Path     string
	Temp     string // its name in Work; empty to record that the file at Path is this version
	Info     fs.FileInfo
	Version  Version
	SignedAt time.Time
	// Admit decides on what lies at Path now. It may clear Temp.
	Admit func(Standing) error
	Err   error
}

// Publish syncs the items that have no Err, and gives them their names. An item
// whose Err is still nil afterwards is durable. No two may have the same Path.
func (f *Folder) Publish(items []*Item) {
	f.syncTemps(items)

	f.publish.Lock()
	defer f.publish.Unlock()
	records := map[pathKey]record{}
	for _, it := range items {
		if it.Err == nil {
			it.Err = f.admit(it, records)
		}
	}
	failAll(items, f.ledger.put(records))

	dirs := map[string]bool{}
	for _, it := range items {
		if it.Err == nil && it.Temp != "" {
			it.Err = f.rename(it, dirs)
		}
	}
	failAll(items, f.syncDirs(dirs))
}

func failAll(items []*Item, err error) {
	for _, it := range items {
		if it.Err == nil {
			it.Err = err
		}
	}
}

func (f *Folder) admit(it *Item, records map[pathKey]record) error {
	s, err := f.Inspect(it.Path)
	if err == nil {
		err = it.Admit(s)
	}
	if err != nil {
		return err
	}
	r := record{version: it.Version, stamp: s.stamp}
	for _, at := range []time.Time{s.SignedAt, it.SignedAt} {
		if !at.IsZero() {
			r.signedAt = max(r.signedAt, at.UnixNano())
		}
	}
	switch {
	case it.Temp == "" && !s.Ours:
		r.flags = flagForeign
	case it.Temp != "":
		if r.stamp = stampOf(it.Info); s.Ours {
			r.earlier = s.stamp
		}
	}
	records[keyOf(it.Path)] = r
	return nil
}

// rename moves an item into place, and notes in dirs the folders that changed.
func (f *Folder) rename(it *Item, dirs map[string]bool) error {
	if dir := path.Dir(it.Path); !dirs[dir] {
		if err := f.root.MkdirAll(dir, 0o777); err != nil {
			return err
		}
		for ; !dirs[dir]; dir = path.Dir(dir) {
			dirs[dir] = true
		}
	}
	return f.root.Rename(workDir+"/"+it.Temp, it.Path)
}

const (
	// From this many files on, one sync of the file system is quicker than one each.
	syncAllFrom   = 32
	parallelSyncs = 16 // a journal commits them together
)

func (f *Folder) syncTemps(items []*Item) {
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

func (f *Folder) syncDirs(dirs map[string]bool) error {
	// Windows cannot sync a folder, and journals the rename itself.
	if runtime.GOOS == "windows" || len(dirs) >= syncAllFrom && syncFileSystem(f.root) == nil {
		return nil
	}
	for dir := range dirs {
		if err := syncName(f.root, dir, os.O_RDONLY); err != nil && !errors.Is(err, errors.ErrUnsupported) {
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
