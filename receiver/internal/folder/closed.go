package folder

import (
	"errors"
	"io/fs"
	"slices"

	"example.com/flutecast/internal/listing"
)

// A sender may give a folder a mode that shuts out its owner, and so any receiver but root.

// letIn gives the owner all rights to a folder of a tree, and reports whether that changed its mode.
func (f *Folder) letIn(name string, info fs.FileInfo) bool {
	if !keepsModes || !info.IsDir() || info.Mode()&ownerBits == ownerBits {
		return false
	}
	r, err := f.ledger.get(keyOf(name))
	return err == nil && r.version == folderVersion && setMode(f.root, name, info, info.Mode()&listing.ModeBits|ownerBits) == nil
}

// openWay lets the owner into the folders above a path, and returns what undoes that. Hold f.modes.
func (f *Folder) openWay(name string) (undo func()) {
	var names []string
	var modes []fs.FileMode
	for end := range len(name) {
		if name[end] != '/' {
			continue
		}
		info, err := f.root.Lstat(name[:end])
		if err != nil || !info.IsDir() {
			break
		}
		if f.letIn(name[:end], info) {
			names, modes = append(names, name[:end]), append(modes, info.Mode())
		}
	}
	return func() {
		for i, dir := range slices.Backward(names) {
			_ = f.root.Chmod(dir, modes[i]) // the next listing sets it, or tells
		}
	}
}

// reach calls do while the folders above a path are open.
func (f *Folder) reach(name string, do func() error) error {
	f.modes.Lock()
	defer f.modes.Unlock()
	defer f.openWay(name)()
	return do()
}

// walk is [Folder.walkOpen] that also passes the closed folders of a tree, and leaves them closed.
func (f *Folder) walk(name string) (reached string, info fs.FileInfo, err error) {
	try := func() error {
		reached, info, err = f.walkOpen(name)
		return err
	}
	if errors.Is(try(), fs.ErrPermission) {
		err = f.reach(name, try)
	}
	return reached, info, err
}

// walkNear is [Folder.walk] for the holder of f.publish.
func (f *Folder) walkNear(name string) (reached string, info fs.FileInfo, err error) {
	if info, ok := f.near.lstat(name); ok && info == nil {
		return "", nil, fs.ErrNotExist
	} else if ok {
		return name, info, nil
	}
	return f.walk(name)
}

// below is [Folder.belowOpen] that also enters the closed folders of a tree, and leaves them closed.
func (f *Folder) below(name string, visit func(path string, info fs.FileInfo) error) error {
	return f.reach(name, func() error { return f.belowOpen(name, visit) })
}
