package model

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

// disk is a host's own file system, so that every write can meet a real ENOSPC.
type disk struct {
	*world
	root string
}

func (w *world) newDisk(name string) disk {
	d := disk{w, filepath.Join(w.dir, name)}
	w.must(os.Mkdir(d.root, 0o777))
	w.must(syscall.Mount("model", d.root, "tmpfs", 0, "size="+diskSize))
	w.atEnd(func() { w.must(errors.Join(syscall.Unmount(d.root, syscall.MNT_DETACH), os.Remove(d.root))) })
	return d
}

const diskSize = "64m"

// fill shrinks the disk to what is in use and some more pages. With a negative number it has room again.
func (d disk) fill(pages int) {
	size := diskSize
	if pages >= 0 {
		var s syscall.Statfs_t
		d.must(syscall.Statfs(d.root, &s))
		size = itoa(max(int(s.Blocks-s.Bfree)+pages, 1) * os.Getpagesize())
	}
	d.must(syscall.Mount("model", d.root, "tmpfs", syscall.MS_REMOUNT, "size="+size))
}

// unlimited lets the user write to a disk that is full for the product.
func (d disk) unlimited(f func()) {
	var s syscall.Statfs_t
	d.must(syscall.Statfs(d.root, &s))
	d.fill(-1)
	if f(); s.Bfree*uint64(s.Bsize) < 1<<20 {
		d.fill(int(s.Bfree))
	}
}

// write makes a file whose time is the story's. A new inode or the old one may hold it, as editors differ.
func (d disk) write(path string, content []byte, anew bool) {
	d.unlimited(func() {
		d.must(os.MkdirAll(filepath.Dir(path), 0o777))
		if anew {
			d.must(os.RemoveAll(path))
		}
		d.must(os.WriteFile(path, content, 0o666))
		d.must(os.Chtimes(path, time.Time{}, time.Now()))
	})
}

// snapshot is files' contents by their paths.
type snapshot map[string][]byte

// read returns the files under dir, but for those in a folder named skip.
func (w *world) read(dir, skip string) snapshot {
	files := snapshot{}
	w.must(filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		switch {
		case errors.Is(err, fs.ErrNotExist):
			return nil
		case err == nil && entry.Name() == skip:
			return filepath.SkipDir
		case err == nil && !entry.IsDir():
			files[path[len(dir)+1:]], err = os.ReadFile(path)
		}
		return err
	}))
	return files
}

// restore undoes what a process wrote after the moment at which it was to be killed.
func (d disk) restore(dir string, was snapshot) {
	now := d.read(dir, "")
	for name := range now {
		if _, ok := was[name]; !ok {
			d.must(os.Remove(filepath.Join(dir, name)))
		}
	}
	for name, content := range was {
		if is, ok := now[name]; !ok || !bytes.Equal(is, content) {
			d.write(filepath.Join(dir, name), content, false)
		}
	}
}

// limitDescriptors makes every open in the process fail, or work again.
func (w *world) limitDescriptors(on bool) {
	var limit syscall.Rlimit
	w.must(syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit))
	if limit.Cur = limit.Max; on {
		limit.Cur = 0
	}
	w.must(syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit))
}
