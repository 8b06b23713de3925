// Package folder owns a receiver's output folder: what may be written where,
// atomic publication, and the state in the hidden folder.
//
//	.flutecast/state.json   the format version and the receiver's ID
//	.flutecast/ledger       the files that this receiver published
//	.flutecast/work/        unfinished objects
package folder

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"example.com/flutecast/internal/dirlock"
	"example.com/flutecast/internal/textenc"
)

const (
	// Hidden is the name of the folder that holds the state.
	Hidden = ".flutecast"

	format     = 1
	stateFile  = Hidden + "/state.json"
	workDir    = Hidden + "/work"
	tempSuffix = ".tmp"
	keepWork   = 30 * 24 * time.Hour
)

// Folder is an open, locked output folder. It is safe for concurrent use.
type Folder struct {
	ID   string   // of this receiver
	Work *os.Root // for unfinished objects

	dir     string
	root    *os.Root
	hidden  fs.FileInfo
	unlock  func()
	ledger  *ledger
	publish sync.Mutex
}

type state struct {
	Format int    `json:"format"`
	ID     string `json:"id"`
}

// Open creates the folder if need be, and locks it.
func Open(dir string) (_ *Folder, err error) {
	f := &Folder{dir: dir}
	defer func() {
		if err != nil {
			f.Close()
			err = fmt.Errorf("output folder %s: %w", dir, err)
		}
	}()
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return nil, err
	}
	if f.root, err = os.OpenRoot(dir); err != nil {
		return nil, err
	}
	// Unverified data is nobody else's business.
	if err := f.root.MkdirAll(workDir, 0o700); err != nil {
		return nil, err
	}
	if f.hidden, err = f.root.Stat(Hidden); err != nil {
		return nil, err
	}
	if f.unlock, err = dirlock.Acquire(filepath.Join(dir, Hidden)); err != nil {
		return nil, err
	}
	if err := f.loadState(); err != nil {
		return nil, err
	}
	if f.Work, err = f.root.OpenRoot(workDir); err != nil {
		return nil, err
	}
	f.ledger, err = openLedger(f.root)
	return f, err
}

func (f *Folder) loadState() error {
	s := state{Format: format, ID: strings.ToLower(rand.Text())}
	text, err := f.root.ReadFile(stateFile)
	if errors.Is(err, fs.ErrNotExist) {
		f.ID = s.ID
		return replaceFile(f.root, stateFile, fmt.Appendf(nil, "{\"format\": %d, \"id\": %q}\n", s.Format, s.ID))
	}
	if s = (state{}); err == nil {
		text, err = textenc.ToUTF8(text)
	}
	if err == nil {
		err = json.Unmarshal(text, &s)
	}
	switch {
	case err != nil:
		return fmt.Errorf("%s: %w", stateFile, err)
	case s.Format > format:
		return fmt.Errorf("%s has format %d, from a newer Flutecast; this one reads format %d", stateFile, s.Format, format)
	case s.Format < 1 || s.ID == "":
		return fmt.Errorf("%s lacks its format or ID; remove it to start afresh", stateFile)
	}
	f.ID = s.ID
	return nil
}

func replaceFile(root *os.Root, name string, data []byte) error {
	if err := writeAside(root, name, data); err != nil {
		return err
	}
	return root.Rename(name+tempSuffix, name)
}

func writeAside(root *os.Root, name string, data []byte) error {
	f, err := root.Create(name + tempSuffix)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	return errors.Join(err, f.Sync(), f.Close())
}

// Leftovers returns the names, less their suffix, of the work that earlier runs
// left. It removes temporary files, and work that nobody took up for a month.
func (f *Folder) Leftovers() (map[string]bool, error) {
	entries, err := fs.ReadDir(f.Work.FS(), ".")
	names := map[string]bool{}
	for _, entry := range entries {
		suffix := filepath.Ext(entry.Name())
		if info, infoErr := entry.Info(); infoErr == nil && suffix != tempSuffix && time.Since(info.ModTime()) < keepWork {
			names[strings.TrimSuffix(entry.Name(), suffix)] = true
		} else {
			err = errors.Join(err, f.Work.RemoveAll(entry.Name()))
		}
	}
	return names, err
}

// CreateTemp makes a file in Work that does not outlive a restart.
func (f *Folder) CreateTemp(name string) (file *os.File, tempName string, err error) {
	tempName = name + tempSuffix
	file, err = f.Work.OpenFile(tempName, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o666)
	return file, tempName, err
}

// Path returns where a file lies, for the user.
func (f *Folder) Path(path string) string { return filepath.Join(f.dir, filepath.FromSlash(path)) }

// OpenFile opens a published file.
func (f *Folder) OpenFile(path string) (*os.File, error) { return f.root.Open(path) }

// Free returns the bytes that can still be written, or -1 if that is not known.
func (f *Folder) Free() int64 { return freeSpace(f.dir) }

// Close unlocks the folder.
func (f *Folder) Close() (err error) {
	if f.ledger != nil {
		err = f.ledger.file.Close()
	}
	for _, root := range []*os.Root{f.Work, f.root} {
		if root != nil {
			root.Close()
		}
	}
	if f.unlock != nil {
		f.unlock()
	}
	return err
}
