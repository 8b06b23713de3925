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

	"example.com/flutecast/internal/blockdev"
	"example.com/flutecast/internal/disk"
	"example.com/flutecast/internal/exclude"
	"example.com/flutecast/internal/listing"
	"example.com/flutecast/internal/scratch"
)

// Stdin is the path that stands for standard input.
const Stdin = "-"

// hidden is a receiver's own folder, which no receiver accepts.
const hidden = ".flutecast"

// errNoTree refuses to delete among the contents of a folder that has no name at the receivers.
var errNoTree = errors.New("has no tree of its own at the receivers, so nothing can be deleted from it; send the folder by its name")

var errInterrupted = errors.New("interrupted before anything was sent")

// Entry is a file to send, or something else in a tree.
type Entry struct {
	Path string // on this machine
	Name string // at the receivers, with forward slashes
	Size int64
	Err  error // the file or folder cannot be read

	info    fs.FileInfo // nil for standard input and a device, which have no mode or time
	kind    listing.Kind
	target  string        // of a link
	folders []fs.FileMode // the modes of those above it, from its argument down
}

// Weight is about the number of source blocks, by which the risk of failure is shared out.
func (e Entry) Weight() float64 { return 1 + float64(e.Size>>18) }

// root is one argument. Like cp -r, it keeps the last element of its path, unless that is a dot.
type root struct {
	path, name string
	stdin      bool
}

// Options says what is taken from the paths.
type Options struct {
	Name    string // replaces that of the one path
	Stdin   io.Reader
	Exclude []string
	Archive bool // also links, folders, modes and times
	Delete  bool // receivers remove what the trees do not have
	// Logger is told of what does not arrive as it is, and of names that not every disk keeps apart.
	Logger *slog.Logger
}

// Inputs is the files that the arguments name.
type Inputs struct {
	opts  Options
	rules exclude.Rules
	roots []root
	spool *scratch.Folder
	// Retry, if set, is asked whether to read a folder again after an error.
	Retry func(error) bool
	// Lister, if set, is told of everything that Walk meets.
	Lister *Lister

	Files  int
	Bytes  int64
	Weight float64
}

// Find checks the paths, and counts the files under them. Standard input is read
// to its end, because an FDT gives length and digest first.
func Find(ctx context.Context, paths []string, opts Options) (_ *Inputs, err error) {
	in := &Inputs{opts: opts}
	if in.rules, err = exclude.Compile(opts.Exclude); err != nil {
		return nil, err
	}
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
			if r.path, err = in.spoolStdin(ctx, opts.Stdin); err != nil {
				return nil, fmt.Errorf("reading standard input: %w", err)
			}
			r.name, r.stdin = "stdin", true
		case r.name == "." || r.name == ".." || r.name == string(filepath.Separator):
			r.name = ""
		}
		if opts.Name != "" {
			r.name = opts.Name
		}
		if opts.Delete && path.Clean("/"+r.name) == "/" {
			return nil, fmt.Errorf("%s %w", p, errNoTree)
		}
		if top, _, _ := strings.Cut(r.name, "/"); top == hidden {
			return nil, fmt.Errorf("%s cannot arrive as %s, which is the receiver's own folder", p, r.name)
		}
		if err := checkRoot(r.path); err != nil {
			return nil, err
		}
		blockdev.WarnIfInUse(opts.Logger, r.path)
		in.roots = append(in.roots, r)
	}
	return in, in.count(ctx)
}

func checkRoot(path string) error {
	info, err := blockdev.StatPath(path)
	if err == nil && !info.IsDir() && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a file, a folder or a block device; a pipe can be sent from standard input, with -", path)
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

// Close removes the copy of standard input.
func (in *Inputs) Close() {
	_ = in.spool.Remove() // or the next transfer does
}
