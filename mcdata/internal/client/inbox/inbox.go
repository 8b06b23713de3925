// Package inbox publishes received files in a user's folder: whole, verified,
// under a harmless name, and never in place of another file.
package inbox

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/wire"
)

// ErrCorrupt means that the bytes are not those that the request described.
var ErrCorrupt = errors.New("the file does not match its size and SHA-256")

// The names of a file in its hidden folder.
const partial, whole = "part", "whole"

// Inbox is a folder that receives files.
type Inbox struct {
	dir, staging string
}

// Open creates the folder and its hidden staging folder, and clears what an
// earlier process left unfinished. The caller must hold the folder's lock.
func Open(dir string) (*Inbox, error) {
	in := Shared(dir)
	if err := os.RemoveAll(in.staging); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(filepath.Dir(in.staging), 0o777); err != nil {
		return nil, err
	}
	return in, os.Mkdir(in.staging, 0o700)
}

// TempDir makes a hidden folder for one transfer. The caller removes it.
func (in *Inbox) TempDir() (string, error) { return os.MkdirTemp(in.staging, "") }

// File is a file on its way in. Nothing is visible before Publish.
type File struct {
	inbox   *Inbox
	want    wire.Content
	dir     string
	file    *os.File
	digest  hash.Hash
	written int64
	unlock  func() // nil unless the file can be resumed
}

// Create starts the file that c describes. The caller must call Discard, also
// after Publish.
func (in *Inbox) Create(c wire.Content) (*File, error) {
	dir, err := in.TempDir()
	if err != nil {
		return nil, err
	}
	file, err := os.Create(filepath.Join(dir, partial))
	if err != nil {
		return nil, errors.Join(err, os.Remove(dir))
	}
	return &File{inbox: in, want: c, dir: dir, file: file, digest: sha256.New()}, nil
}

// Written returns how many bytes have arrived.
func (f *File) Written() int64 { return f.written }

// Write appends p, and refuses to pass the stated size.
func (f *File) Write(p []byte) (int, error) {
	if int64(len(p)) > f.want.Size-f.written {
		return 0, ErrCorrupt
	}
	n, err := f.file.Write(p)
	f.digest.Write(p[:n])
	f.written += int64(n)
	return n, err
}

// retire renames a complete file. Publishing may link it, and a download that
// resumed after a crash must not write to the published file.
func (f *File) retire() error {
	_ = os.Remove(filepath.Join(f.dir, whole)) // a crash may have left one
	return os.Rename(f.file.Name(), filepath.Join(f.dir, whole))
}

// Discard removes the work in progress.
func (f *File) Discard() {
	_ = f.file.Close()
	if f.unlock != nil {
		defer os.RemoveAll(f.dir) // Windows keeps a locked file
		defer f.unlock()
	}
	_ = os.RemoveAll(f.dir) // Open clears what this leaves
}

// Publish verifies the file and returns its path. If the name is taken by other
// content the file gets a numbered one, such as "map (2).pdf".
func (f *File) Publish() (string, error) {
	if f.written != f.want.Size || !matches(f.digest, f.want) {
		return "", ErrCorrupt
	}
	if err := errors.Join(f.file.Sync(), f.file.Close(), f.retire()); err != nil {
		return "", err
	}
	name := protocol.SafeName(f.want.Name)
	ext := filepath.Ext(name)
	for n := 1; ; n++ {
		path := filepath.Join(f.inbox.dir, name)
		if n > 1 {
			path = filepath.Join(f.inbox.dir, fmt.Sprintf("%s (%d)%s", strings.TrimSuffix(name, ext), n, ext))
		}
		switch err := renameNew(filepath.Join(f.dir, whole), path); {
		case err == nil:
			syncDir(f.inbox.dir)
			return path, nil
		case !errors.Is(err, fs.ErrExist):
			return "", err
		case holds(path, f.want):
			return path, nil
		}
	}
}

// Save publishes all of r as the file that c describes.
func (in *Inbox) Save(c wire.Content, r io.Reader) (string, error) {
	f, err := in.Create(c)
	if err != nil {
		return "", err
	}
	defer f.Discard()
	if _, err := io.CopyBuffer(f, struct{ io.Reader }{r}, make([]byte, min(max(c.Size, 0)+1, 256<<10))); err != nil {
		return "", err
	}
	return f.Publish()
}

// renameNew moves a file unless the target exists. A hard link does that in
// one step; file systems without links, such as FAT, get a look and a rename.
func renameNew(from, to string) error {
	if err := os.Link(from, to); err == nil || errors.Is(err, fs.ErrExist) {
		return err
	}
	if _, err := os.Lstat(to); err == nil {
		return fs.ErrExist
	}
	return os.Rename(from, to)
}

// syncDir is best effort: Windows cannot sync a folder.
func syncDir(path string) {
	if dir, err := os.Open(path); err == nil {
		_ = dir.Sync()
		_ = dir.Close()
	}
}

func matches(digest hash.Hash, c wire.Content) bool {
	return strings.EqualFold(hex.EncodeToString(digest.Sum(nil)), c.SHA256)
}

// holds reports whether path is already a copy of c.
func holds(path string, c wire.Content) bool {
	if info, err := os.Lstat(path); err != nil || !info.Mode().IsRegular() || info.Size() != c.Size {
		return false
	}
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	digest := sha256.New()
	_, err = io.Copy(digest, file)
	return err == nil && matches(digest, c)
}
