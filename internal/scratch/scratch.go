// Package scratch makes folders for temporary copies. Those that a killed process
// left behind are removed by the next one, since a copy can be large, or secret.
package scratch

import (
	"os"
	"path/filepath"
	"strings"

	"example.com/flutecast/internal/dirlock"
)

const (
	prefix = "flutecast-scratch-"
	// held is made once its folder is locked, so that a new folder is not taken for an abandoned one.
	held = "held"
)

// Folder is a private folder, until Remove.
type Folder struct {
	Path    string
	release func()
}

// New makes a folder in parent. The empty parent is the system's temporary folder.
func New(parent string) (*Folder, error) {
	if parent == "" {
		parent = os.TempDir()
	}
	sweep(parent)
	path, err := os.MkdirTemp(parent, prefix)
	if err != nil {
		return nil, err
	}
	f := &Folder{Path: path, release: func() {}}
	// Where files cannot be locked, the folder serves all the same, and is never swept.
	if release, err := dirlock.Acquire(path); err == nil {
		f.release = release
		_ = os.WriteFile(filepath.Join(path, held), nil, 0o600)
	}
	return f, nil
}

func sweep(parent string) {
	entries, _ := os.ReadDir(parent) // what cannot be listed is left
	for _, e := range entries {
		if !e.IsDir() || !strings.HasPrefix(e.Name(), prefix) {
			continue
		}
		path := filepath.Join(parent, e.Name())
		if _, err := os.Lstat(filepath.Join(path, held)); err != nil {
			continue
		}
		if release, err := dirlock.Acquire(path); err == nil {
			_ = (&Folder{path, release}).Remove() // the next sweep tries again
		}
	}
}

// Remove removes the folder with all that it holds. f may be nil.
func (f *Folder) Remove() error {
	if f == nil {
		return nil
	}
	f.release() // Windows removes no open file
	if err := os.RemoveAll(f.Path); err != nil {
		return os.RemoveAll(f.Path) // another's sweep may have been in it
	}
	return nil
}
