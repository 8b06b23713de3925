package folder

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"runtime"
)

const (
	// A file for another file system is first copied into a hidden folder beside its place.
	copyName = Hidden + "/copy" + tempSuffix
	// copyNote names the folder that has such a copy, so that a later run can remove it.
	copyNote = Hidden + "/copying"
)

// move gives an item its name, and notes in dirs the folders that changed.
func (f *Folder) move(it *Item, dirs *changedDirs) error {
	if it.there.Folder || len(it.there.Obstacles) > 0 {
		f.near.leave()
		if err := f.clearWay(it); err != nil {
			return err
		}
	}
	if dir := path.Dir(it.Path); !dirs.names[dir] {
		err := f.makeFolders(it, dirs)
		if f.near.leave(); err != nil {
			return err
		}
		for ; !dirs.names[dir]; dir = path.Dir(dir) {
			dirs.names[dir] = true
		}
	}
	if f.near.rename(it.Temp, it.Path) {
		return nil
	}
	err := f.root.Rename(workDir+"/"+it.Temp, it.Path)
	if errors.Is(err, errOtherDevice) {
		dirs.elsewhere = true
		return f.moveAcross(it)
	}
	if err != nil || runtime.GOOS != "windows" {
		return err
	}
	return f.restamp(it, it.Path) // Windows may give a file the times of the one that it replaces
}

// clearWay removes an item's obstacles. An earlier item may have done so.
func (f *Folder) clearWay(it *Item) error {
	if it.there.Folder && it.there.record.version == folderVersion { // the ledger has the item in its place by now
		_ = f.reach(it.Path, func() error { // Remove tells
			info, err := f.root.Lstat(it.Path)
			if err != nil || !info.IsDir() {
				return err
			}
			return setMode(f.root, it.Path, info, info.Mode().Perm()|ownerBits)
		})
	}
	for _, name := range it.there.Obstacles {
		err := f.reach(name, func() error {
			if info, err := f.root.Lstat(name); err == nil && !info.IsDir() {
				return f.root.Remove(name)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	if !it.there.Folder {
		return nil
	}
	return f.below(it.Path, func(name string, info fs.FileInfo) error {
		if !info.IsDir() {
			return ErrFolder
		}
		return f.root.Remove(name)
	})
}

// moveAcross is for a path below a mount point, where no rename from the work folder reaches.
func (f *Folder) moveAcross(it *Item) error {
	dir := path.Dir(it.Path)
	if err := f.root.WriteFile(copyNote, []byte(dir), 0o666); err != nil {
		return err
	}
	defer f.removeCopy()
	if err := f.root.MkdirAll(path.Join(dir, Hidden), 0o700); err != nil {
		return err
	}
	copied := path.Join(dir, copyName)
	if err := f.copyItem(it, copied); err != nil {
		return err
	}
	if err := f.dress(f.root, copied, it); err != nil {
		return err
	}
	if err := f.restamp(it, copied); err != nil {
		return err
	}
	if err := f.root.Rename(copied, it.Path); err != nil {
		return err
	}
	_ = f.Work.Remove(it.Temp) // what is left there is removed later
	return nil
}

func (f *Folder) copyItem(it *Item, to string) error {
	if it.Metadata == nil || !isLink(it.Info) {
		if it.Metadata != nil {
			f.undress(it.Temp, it.Info)
		}
		return f.copyFile(workDir+"/"+it.Temp, to)
	}
	target, err := f.Work.Readlink(it.Temp)
	if err != nil {
		return err
	}
	return f.root.Symlink(target, to)
}

func (f *Folder) copyFile(from, to string) error {
	in, err := f.root.Open(from)
	if err != nil {
		return err
	}
	defer in.Close()
	out, err := f.root.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o666)
	if err != nil {
		return err
	}
	_, err = io.Copy(out, in)
	return errors.Join(err, out.Sync(), out.Close())
}

// removeCopy removes what moveAcross made. The hidden folder stays if it is another receiver's.
func (f *Folder) removeCopy() {
	if dir, err := f.root.ReadFile(copyNote); err == nil {
		for _, name := range []string{path.Join(string(dir), copyName), path.Join(string(dir), Hidden), copyNote} {
			_ = f.root.Remove(name)
		}
	}
}

// restamp makes an item's record know the file that has this name.
func (f *Folder) restamp(it *Item, name string) error {
	info, err := f.root.Lstat(name)
	if err != nil || stampOf(info) == it.record.stamp {
		return err
	}
	it.record.stamp = stampOf(info)
	return f.ledger.put(map[pathKey]record{keyOf(it.Path): it.record})
}
