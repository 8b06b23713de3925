package inbox

import (
	"crypto/sha256"
	"encoding/hex"
	"io"
	"os"
	"path/filepath"
	"time"

	"example.com/flutecast/internal/dirlock"
	"example.com/flutecast/mcdata/wire"
)

// keepFor is how long an unfinished download stays untouched before it is removed.
const keepFor = 72 * time.Hour

// Shared returns an inbox for Resume alone, which needs no lock on the folder.
// It removes the downloads that were given up.
func Shared(dir string) *Inbox {
	in := &Inbox{dir: dir, staging: filepath.Join(dir, ".flutecast", "mcdata")}
	entries, _ := os.ReadDir(in.downloads()) // there may be none
	for _, entry := range entries {
		folder := filepath.Join(in.downloads(), entry.Name())
		if info, err := os.Stat(filepath.Join(folder, partial)); err == nil && time.Since(info.ModTime()) < keepFor {
			continue
		}
		if unlock, err := dirlock.Acquire(folder); err == nil {
			(&File{dir: folder, unlock: unlock}).Discard()
		}
	}
	return in
}

func (in *Inbox) downloads() string { return in.staging + "-downloads" }

// Resume opens the download of a transaction, with the bytes that it has so far.
// The caller must call Keep or Discard. It fails with dirlock.ErrLocked while
// another has the download open.
func (in *Inbox) Resume(transaction string, c wire.Content) (_ *File, err error) {
	name := sha256.Sum256([]byte(transaction + c.SHA256))
	f := &File{inbox: in, want: c, dir: filepath.Join(in.downloads(), hex.EncodeToString(name[:16])), digest: sha256.New()}
	if err := os.MkdirAll(filepath.Dir(in.staging), 0o777); err != nil {
		return nil, err
	}
	if f.unlock, err = dirlock.Acquire(f.dir); err != nil {
		return nil, err
	}
	if f.file, err = os.OpenFile(filepath.Join(f.dir, partial), os.O_RDWR|os.O_CREATE, 0o666); err == nil {
		f.written, err = io.Copy(f.digest, io.LimitReader(f.file, c.Size))
	}
	if err == nil {
		err = f.file.Truncate(f.written)
	}
	if err != nil {
		f.Discard()
		return nil, err
	}
	return f, nil
}

// Keep closes a download that Resume opened, and leaves its bytes for the next time.
func (f *File) Keep() {
	_ = f.file.Close()
	f.unlock()
}
