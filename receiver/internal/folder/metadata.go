package folder

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"runtime"
	"slices"
	"time"

	"example.com/flutecast/internal/listing"
)

const (
	keepsModes = runtime.GOOS != "windows"

	ownerBits  fs.FileMode = 0o700
	othersBits fs.FileMode = 0o077
)

// folderVersion marks the record of a folder that belongs to a tree.
var folderVersion = Version([]byte("folder of a tree"))

func isLink(info fs.FileInfo) bool { return info.Mode()&fs.ModeSymlink != 0 }

// hasMode also minds setuid and setgid, except the setgid that a folder inherits from the user's.
func hasMode(info fs.FileInfo, mode fs.FileMode) bool {
	return !keepsModes || info.Mode()&(listing.ModeBits|fs.ModeSetuid|fs.ModeSetgid) == mode|inherited(info)
}

func inherited(info fs.FileInfo) fs.FileMode {
	if info.IsDir() {
		return info.Mode() & fs.ModeSetgid
	}
	return 0
}

func setMode(root *os.Root, name string, info fs.FileInfo, mode fs.FileMode) error {
	if hasMode(info, mode) {
		return nil
	}
	return root.Chmod(name, mode|inherited(info))
}

// dress gives a file that is still hidden its mode and time. The listing tells if the disk keeps neither.
func (f *Folder) dress(root *os.Root, name string, it *Item) error {
	switch m := it.Metadata; {
	case m == nil:
		return nil
	case isLink(it.Info):
		return setLinkTime(root, name, m.ModTime)
	case root == f.Work && (hasMode(it.Info, m.Mode) || f.direct.setTempMode(name, m.Mode)) && f.direct.setTempTime(name, m.ModTime):
		return nil
	default:
		if keepsModes {
			if err := root.Chmod(name, m.Mode); err != nil && !errors.Is(err, fs.ErrPermission) && !errors.Is(err, errors.ErrUnsupported) {
				return err
			}
		}
		return root.Chtimes(name, time.Time{}, m.ModTime)
	}
}

// undress lets a work file that did not get its name be worked on again.
func (f *Folder) undress(name string, info fs.FileInfo) {
	if info != nil && info.Mode().IsRegular() { // nil if writing it failed
		_ = f.Work.Chmod(name, f.usual&^0o111) // if that fails, so does the next try, and tells
	}
}

// usualMode returns the mode that a new folder gets here.
func (f *Folder) usualMode() fs.FileMode {
	const name = "mode" + tempSuffix
	if !keepsModes {
		return fs.ModePerm
	}
	_ = f.Work.Mkdir(name, 0o777) // Lstat tells
	defer f.Work.Remove(name)     //nolint:errcheck // the next start removes it
	if info, err := f.Work.Lstat(name); err == nil {
		return info.Mode().Perm()
	}
	return 0o755
}

// adoptable reports whether a sender may give a folder any mode: it was made
// for a tree, or nobody has closed it to others.
func (f *Folder) adoptable(r record, info fs.FileInfo) bool {
	return r.version == folderVersion || !keepsModes || f.usual&othersBits&^info.Mode() == 0
}

// makeFolders makes those that an item lies in. Where it has their modes, none is
// left more open than that, and each is writable until the listing has the last word.
func (f *Folder) makeFolders(it *Item, dirs *changedDirs) error {
	dir := path.Dir(it.Path)
	if it.Metadata == nil || len(it.Metadata.Folders) == 0 || dir == "." {
		return f.root.MkdirAll(dir, 0o777)
	}
	var names []string // innermost first
	for ; dir != "." && len(names) < len(it.Metadata.Folders); dir = path.Dir(dir) {
		names = append(names, dir)
	}
	if err := f.root.MkdirAll(dir, 0o777); err != nil {
		return err
	}
	for i, name := range slices.Backward(names) {
		if !dirs.names[name] {
			if err := f.openUp(name, it.Metadata.Folders[len(it.Metadata.Folders)-1-i], dirs.records); err != nil {
				return err
			}
		}
	}
	return nil
}

// openUp makes sure of a folder that its owner can write to, and that gives others no more than most.
func (f *Folder) openUp(name string, most fs.FileMode, records map[pathKey]record) error {
	f.modes.Lock()
	defer f.modes.Unlock()
	reached, info, err := f.walkOpen(name)
	made := errors.Is(err, fs.ErrNotExist)
	if mode := most.Perm()&f.usual | ownerBits; made {
		if err = nil; !f.near.mkdir(name, mode) {
			err = f.root.Mkdir(name, mode)
		}
		f.near.leave()
	}
	if err != nil {
		return err
	}
	if !made && !info.IsDir() {
		return notAFolder(reached, info)
	}
	key := keyOf(name)
	r, err := f.ledger.get(key)
	if err != nil {
		return err
	}
	if r.version != folderVersion && (made || f.adoptable(r, info)) {
		records[key] = record{version: folderVersion, signedAt: r.signedAt}
	}
	if !made {
		_ = setMode(f.root, name, info, info.Mode()&(most|fs.ModeSticky)|ownerBits) // the listing tells if it cannot be set
	}
	return nil
}
