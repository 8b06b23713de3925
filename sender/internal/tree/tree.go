// Package tree finds the files that the paths of a transfer name.
package tree

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path"
	"path/filepath"
	"strings"

	"example.com/flutecast/internal/disk"
	"example.com/flutecast/sender/internal/scratch"
)

// Stdin is the path that stands for standard input.
const Stdin = "-"

// hidden is a receiver's own folder, which no receiver accepts.
const hidden = ".flutecast"

var errInterrupted = errors.New("interrupted before anything was sent")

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
	roots []root
	spool *scratch.Folder
	// Retry, if set, is asked whether to read a folder again after an error.
	Retry func(error) bool

	Files  int
	Bytes  int64
	Weight float64
}

// Find checks the paths, and counts the files under them. Standard input is read
// to its end, because an FDT gives length and digest first. name, if not empty,
// replaces that of the one path. log is told of links and devices in trees,
// and of names that not every disk keeps apart.
func Find(ctx context.Context, paths []string, name string, stdin io.Reader, log *slog.Logger) (_ *Inputs, err error) {
	in := new(Inputs)
	defer func() {
		if err != nil {
			in.Close()
		}
	}()
	for _, p := range paths {
		r := root{path: p, name: filepath.Base(p)}
		switch {
		case p == Stdin && in.spool != nil:
			return nil, errors.New("standard input can be sent only once")
		case p == Stdin:
			if r.path, err = in.spoolStdin(ctx, stdin); err != nil {
				return nil, fmt.Errorf("reading standard input: %w", err)
			}
			r.name = "stdin"
		case r.name == "." || r.name == ".." || r.name == string(filepath.Separator):
			r.name = ""
		}
		if name != "" {
			r.name = name
		}
		if top, _, _ := strings.Cut(r.name, "/"); top == hidden {
			return nil, fmt.Errorf("%s cannot arrive as %s, which is the receiver's own folder", p, r.name)
		}
		if err := checkRoot(r.path); err != nil {
			return nil, err
		}
		in.roots = append(in.roots, r)
	}
	return in, in.count(ctx, log)
}

func checkRoot(path string) error {
	info, err := os.Stat(path)
	if err == nil && !info.IsDir() && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is neither a file nor a folder; a pipe can be sent from standard input, with -", path)
	}
	return err
}

// spoolStdin copies standard input to a file. A read cannot be interrupted, so one
// that is waiting when ctx ends is left behind, with nowhere to write.
func (in *Inputs) spoolStdin(ctx context.Context, stdin io.Reader) (name string, err error) {
	if in.spool, err = scratch.New(""); err != nil {
		return "", err
	}
	f, err := os.Create(filepath.Join(in.spool.Path, "stdin"))
	if err != nil {
		return "", err
	}
	copied := make(chan error, 1)
	go func() {
		// Through plain reads and writes, since Close would wait for a splice.
		_, err := io.CopyBuffer(struct{ io.Writer }{f}, struct{ io.Reader }{stdin}, make([]byte, 256<<10))
		copied <- err
	}()
	select {
	case err = <-copied:
	case <-ctx.Done():
		err = errInterrupted
	}
	if err = errors.Join(err, f.Close()); disk.Full(err) {
		err = fmt.Errorf("no room for its copy in %s; TMPDIR can name another folder: %w", os.TempDir(), err)
	}
	return f.Name(), err
}

func (in *Inputs) count(ctx context.Context, log *slog.Logger) error {
	names := newLanding(in.roots, func(a, b string) {
		log.Warn("two names differ only in letter case or Unicode form, so a receiver on Windows, macOS or exFAT can keep only one", "first", a, "second", b)
	})
	for e := range in.Walk(func(path, why string) { log.Warn("skipped", "path", path, "reason", why) }) {
		if ctx.Err() != nil {
			return errInterrupted
		}
		if e.Err == nil {
			if err := names.add(e); err != nil {
				return err
			}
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
	_ = in.spool.Remove() // or the next transfer does
}

// Walk yields the files one at a time, so that a tree of any size takes little memory.
func (in *Inputs) Walk(skipped func(path, why string)) func(func(Entry) bool) {
	return func(yield func(Entry) bool) {
		for _, r := range in.roots {
			info, err := os.Stat(r.path)
			if !in.visit(Entry{Path: r.path, Name: r.name, Err: err}, info, skipped, yield) {
				return
			}
		}
	}
}

func (in *Inputs) visit(e Entry, info fs.FileInfo, skipped func(path, why string), yield func(Entry) bool) bool {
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
	for err != nil && in.Retry != nil && in.Retry(err) {
		children, err = os.ReadDir(e.Path)
	}
	if e.Err = err; err != nil && !yield(e) {
		return false
	}
	for _, c := range children {
		if c.Name() == hidden {
			continue
		}
		info, err := c.Info()
		if !in.visit(Entry{Path: filepath.Join(e.Path, c.Name()), Name: path.Join(e.Name, c.Name()), Err: err}, info, skipped, yield) {
			return false
		}
	}
	return true
}
