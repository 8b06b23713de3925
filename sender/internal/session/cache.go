package session

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/klauspost/compress/gzip"

	"example.com/flutecast/internal/disk"
)

// The cache has a folder for each location, with the ciphertext of its last version.
// Any number of senders share it. Each sends from a hard link in its own folder, so
// none loses a file when another replaces or prunes it.

// borrow gives the cache's ciphertext of plain the name own, if it has a sound one, and
// returns the name to read it by.
func borrow(cached, own string, plain Object, opts Options) (name string, err error) {
	if name = own; os.Link(cached, own) != nil {
		name = cached // some disks have no hard links
	}
	err = verify(name, plain, opts)
	if err == nil {
		now := time.Now()
		_ = os.Chtimes(filepath.Dir(cached), now, now) // at worst it is pruned early
		return name, nil
	}
	_ = os.Remove(own) // if it was made
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return "", nil
	case disk.Short(err), opts.Context != nil && opts.Context.Err() != nil:
		return "", err
	}
	opts.warn("a cached ciphertext is damaged, so the file is encrypted anew", "file", plain.Path, "cached", cached, "error", err)
	_ = os.Remove(cached) // or it is found out again next time
	return "", nil
}

// verify decrypts a ciphertext, as a receiver will.
func verify(name string, plain Object, opts Options) error {
	f, err := os.Open(name)
	if err != nil {
		return err
	}
	defer f.Close()
	r, err := opts.Key.Decrypt(f)
	if err == nil && opts.Gzip {
		r, err = gzip.NewReader(r)
	}
	sum := sha256.New()
	for err == nil {
		if _, err = io.CopyN(sum, r, 4<<20); err == nil && opts.Context != nil {
			err = opts.Context.Err()
		}
	}
	switch {
	case !errors.Is(err, io.EOF):
		return err
	case !bytes.Equal(sum.Sum(nil), plain.SHA256):
		return errors.New("it holds other content")
	}
	return nil
}

// keep puts a new ciphertext in the cache, and returns the name to read it by.
func keep(own, cached string) string {
	if os.MkdirAll(filepath.Dir(cached), 0o700) != nil {
		return own
	}
	// One that another sender has put there meanwhile stays.
	if err := os.Link(own, cached); err != nil && !errors.Is(err, fs.ErrExist) {
		if _, err := os.Lstat(cached); err != nil && os.Rename(own, cached) == nil {
			return cached
		}
	}
	return own
}

// dropOthers removes the other versions beside a ciphertext.
func dropOthers(name string) {
	entries, _ := os.ReadDir(filepath.Dir(name))
	for _, e := range entries {
		if e.Name() != filepath.Base(name) {
			_ = os.Remove(filepath.Join(filepath.Dir(name), e.Name())) // or it goes with its folder
		}
	}
}

// PruneCiphertexts removes from dir the ciphertexts that were not used for so long.
func PruneCiphertexts(dir string, unused time.Duration) error {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		if _, notOurs := hex.DecodeString(entry.Name()); notOurs != nil || len(entry.Name()) != 32 || !entry.IsDir() {
			continue
		}
		if info, statErr := entry.Info(); statErr == nil && time.Since(info.ModTime()) > unused {
			err = errors.Join(err, os.RemoveAll(filepath.Join(dir, entry.Name())))
		}
	}
	return err
}
