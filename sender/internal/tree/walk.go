package tree

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"runtime"
	"slices"
	"time"

	"example.com/flutecast/internal/blockdev"
	"example.com/flutecast/internal/listing"
)

// Walk yields the files one at a time, so that a tree of any size takes little memory.
func (in *Inputs) Walk(yield func(Entry) bool) {
	for e := range in.all {
		in.Lister.add(&e)
		if (e.kind == listing.File || e.Err != nil) && !yield(e) {
			return
		}
	}
}

// all yields everything that is not excluded, each folder before what it holds.
func (in *Inputs) all(yield func(Entry) bool) {
	for _, r := range in.roots {
		e := Entry{Path: r.path, Name: r.name}
		e.info, e.Err = blockdev.StatPath(r.path)
		if e.Err == nil && (r.stdin || blockdev.Is(r.path)) {
			if e.Size, e.info = e.info.Size(), nil; !yield(e) {
				return
			}
		} else if (r.name == "" || !in.rules.Match(r.name, e.Err == nil && e.info.IsDir())) && !in.visit(e, yield) {
			return
		}
	}
}

func (in *Inputs) visit(e Entry, yield func(Entry) bool) bool {
	switch {
	case e.Err != nil:
	case e.info.Mode().IsRegular():
		e.Size = e.info.Size()
	case e.info.IsDir():
		return in.visitFolder(e, yield)
	case e.info.Mode()&fs.ModeSymlink != 0 && in.opts.Archive:
		e.kind = listing.Link
		e.target, e.Err = os.Readlink(e.Path)
	default:
		e.kind = listing.Other
	}
	return yield(e)
}

func (in *Inputs) visitFolder(e Entry, yield func(Entry) bool) bool {
	children, err := os.ReadDir(e.Path)
	for err != nil && in.Retry != nil && in.Retry(err) {
		children, err = os.ReadDir(e.Path)
	}
	if e.kind, e.Err = listing.Folder, err; !yield(e) {
		return false
	}
	folders := append(slices.Clip(e.folders), e.mode())
	for _, c := range children {
		child := Entry{Path: filepath.Join(e.Path, c.Name()), Name: path.Join(e.Name, c.Name()), folders: folders}
		if c.Name() == hidden || in.rules.Match(child.Name, c.IsDir()) {
			continue
		}
		if child.info, child.Err = c.Info(); !in.visit(child, yield) {
			return false
		}
	}
	return true
}

func (e *Entry) mode() fs.FileMode {
	if runtime.GOOS == "windows" { // it has no owner's bits, and calls everything writable by all
		return e.info.Mode().Perm() &^ 0o022
	}
	return e.info.Mode() & listing.ModeBits
}

// Unchanged returns an error if a file no longer has the mode and time with which it was found.
// path and modTime are of what was read, which may be a copy.
func (e Entry) Unchanged(path string, modTime time.Time) error {
	if e.info == nil || path == e.Path && modTime.Equal(e.info.ModTime()) {
		return nil
	}
	info, err := os.Stat(e.Path)
	if err == nil && (info.Mode() != e.info.Mode() || !info.ModTime().Equal(e.info.ModTime())) {
		return fmt.Errorf("%s changed while it was being read", e.Path)
	}
	return err
}

func (in *Inputs) count(ctx context.Context) error {
	log := in.opts.Logger
	names := newLanding(in.roots, func(a, b string) {
		log.Warn("two names differ only in letter case or Unicode form, so a receiver on Windows, macOS or exFAT can keep only one", "first", a, "second", b)
	})
	var lost lostModes
	entries := 0
	for e := range in.all {
		if entries++; ctx.Err() != nil {
			return errInterrupted
		}
		switch {
		case in.Listed() && entries > listing.MaxEntries:
			return fmt.Errorf("--archive and --delete take at most %d names at once; send the trees in several runs", listing.MaxEntries)
		case e.Err != nil:
		case e.kind == listing.Folder:
			continue
		case e.kind == listing.Other && e.info.Mode()&fs.ModeSymlink != 0:
			log.Warn("skipped", "path", e.Path, "reason", "a symbolic link; --archive sends it, and naming it as an argument sends what it points to")
			continue
		case e.kind == listing.Other:
			log.Warn("skipped", "path", e.Path, "reason", "not a regular file")
			continue
		default:
			if err := names.add(e); err != nil {
				return err
			}
		}
		if e.kind == listing.File || e.Err != nil {
			lost.note(&e)
			in.Files++
			in.Bytes, in.Weight = in.Bytes+e.Size, in.Weight+e.Weight()
		}
	}
	if in.Files == 0 && (!in.Listed() || entries == 0) {
		return errors.New("there are no files to send")
	}
	if attrs := lost.attrs(); !in.opts.Archive && attrs != nil {
		log.Warn("permissions are not sent without --archive, so programs lose their execute bits and private files become readable", attrs...)
	}
	return nil
}

// Listed reports whether the transfer needs a listing.
func (in *Inputs) Listed() bool { return in.opts.Archive || in.opts.Delete }

// lostModes counts the files whose modes matter.
type lostModes struct {
	executable, private int
	first               string
}

func (l *lostModes) note(e *Entry) {
	if e.Err != nil || e.info == nil {
		return
	}
	const execute, othersRead = 0o111, 0o004
	if e.mode()&execute != 0 {
		l.executable++
	}
	if e.mode()&othersRead == 0 {
		l.private++
	}
	if l.first == "" && l.executable+l.private > 0 {
		l.first = e.Path
	}
}

func (l *lostModes) attrs() []any {
	if l.first == "" {
		return nil
	}
	return []any{"executable", l.executable, "private", l.private, "first", l.first}
}
