// Package tree finds the files that the paths of a transfer name.
package tree

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"

	"github.com/cespare/xxhash/v2"
)

// Stdin is the path that stands for standard input.
const Stdin = "-"

// hidden is a receiver's own folder, which no receiver accepts.
const hidden = ".flutecast"

// Entry is a file to send.
type Entry struct {
	Path string // on this machine
	Name string // at the receivers, with forward slashes
	Size int64
	Err  error // the file or folder cannot be read
}

// Weight is about the number of source blocks, by which the risk of failure is shared out.
func (e Entry) Weight() float64 { return 1 + float64(e.Size>>18) }

// root is one argument. Like cp -r, it keeps the last element of its path, unless that is a dot.
type root struct {
	path, name string
}

// Inputs is the files that the arguments name.
type Inputs struct {
	roots  []root
	spool  string
	Files  int
	Bytes  int64
	Weight float64
}

// Find checks the paths, and counts the files under them. Standard input is read
// to its end, because an FDT gives length and digest first. name, if not empty,
// replaces that of the one path. skipped is told of links and devices in trees.
func Find(paths []string, name string, stdin io.Reader, skipped func(path, why string)) (_ *Inputs, err error) {
	in := new(Inputs)
	defer func() {
		if err != nil {
			in.Close()
		}
	}()
	for _, p := range paths {
		r := root{path: p, name: filepath.Base(p)}
		switch {
		case p == Stdin && in.spool != "":
			return nil, errors.New("standard input can be sent only once")
		case p == Stdin:
			if in.spool, err = spool(stdin); err != nil {
				return nil, fmt.Errorf("reading standard input: %w", err)
			}
			r = root{path: in.spool, name: "stdin"}
		case r.name == "." || r.name == ".." || r.name == string(filepath.Separator):
			r.name = ""
		}
		if name != "" {
			r.name = name
		}
		if err := checkRoot(r.path); err != nil {
			return nil, err
		}
		in.roots = append(in.roots, r)
	}
	return in, in.count(skipped)
}

func checkRoot(path string) error {
	info, err := os.Stat(path)
	if err == nil && !info.IsDir() && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is neither a file nor a folder; a pipe can be sent from standard input, with -", path)
	}
	return err
}

func spool(stdin io.Reader) (string, error) {
	f, err := os.CreateTemp("", "flutecast-stdin-")
	if err != nil {
		return "", err
	}
	_, err = io.Copy(f, stdin)
	return f.Name(), errors.Join(err, f.Close())
}

func (in *Inputs) count(skipped func(path, why string)) error {
	names := map[uint64]struct{}{}
	for e := range in.Walk(skipped) {
		if len(in.roots) > 1 {
			key := xxhash.Sum64String(e.Name)
			if _, twice := names[key]; twice {
				return fmt.Errorf("two files would both arrive as %s; the second is %s", e.Name, e.Path)
			}
			names[key] = struct{}{}
		}
		in.Files++
		in.Bytes, in.Weight = in.Bytes+e.Size, in.Weight+e.Weight()
	}
	if in.Files == 0 {
		return errors.New("there are no files to send")
	}
	return nil
}

// Close removes the copy of standard input.
func (in *Inputs) Close() {
	if in.spool != "" {
		os.Remove(in.spool)
	}
}

// Walk yields the files one at a time, so that a tree of any size takes little memory.
func (in *Inputs) Walk(skipped func(path, why string)) func(func(Entry) bool) {
	return func(yield func(Entry) bool) {
		for _, r := range in.roots {
			info, err := os.Stat(r.path)
			if !visit(Entry{Path: r.path, Name: r.name, Err: err}, info, skipped, yield) {
				return
			}
		}
	}
}

func visit(e Entry, info fs.FileInfo, skipped func(path, why string), yield func(Entry) bool) bool {
	switch {
	case e.Err != nil:
		return yield(e)
	case info.Mode().IsRegular():
		e.Size = info.Size()
		return yield(e)
	case info.Mode()&fs.ModeSymlink != 0:
		skipped(e.Path, "a symbolic link; name it as an argument to send what it points to")
		return true
	case !info.IsDir():
		skipped(e.Path, "not a regular file")
		return true
	}
	children, err := os.ReadDir(e.Path)
	if e.Err = err; err != nil && !yield(e) {
		return false
	}
	for _, c := range children {
		if c.Name() == hidden {
			continue
		}
		info, err := c.Info()
		if !visit(Entry{Path: filepath.Join(e.Path, c.Name()), Name: path.Join(e.Name, c.Name()), Err: err}, info, skipped, yield) {
			return false
		}
	}
	return true
}
