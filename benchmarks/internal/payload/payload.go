// Package payload makes the files that benchmarks send, and checks the copies.
package payload

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"

	"example.com/flutecast/internal/units"
)

// Scratch makes a new folder under dir. Without dir it prefers memory, so that
// the disk does not set the pace, if memory has room for that many bytes.
func Scratch(dir string, bytes int64) (string, error) {
	const memory = "/dev/shm"
	if dir == "" && freeBytes(memory) > bytes+bytes/4 {
		if scratch, err := os.MkdirTemp(memory, "flutecast-bench-"); err == nil {
			return scratch, nil
		}
	}
	dir, err := filepath.Abs(cmp.Or(dir, os.TempDir()))
	if err != nil {
		return "", err
	}
	if free := freeBytes(dir); free > 0 && free < bytes {
		return "", fmt.Errorf("the copies need %s, and %s has %s free", units.FormatSize(bytes), dir, units.FormatSize(free))
	}
	return os.MkdirTemp(dir, "flutecast-bench-")
}

// Write makes a file of random bytes, which no tool can compress.
func Write(path string, size int64, seed uint64) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	var key [32]byte
	copy(key[:], fmt.Sprint(seed))
	_, err = io.CopyN(f, rand.NewChaCha8(key), size)
	return errors.Join(err, f.Close())
}

// Verify compares a copy of a file or a tree with the original, byte by byte.
func Verify(original, duplicate string) error {
	a, b := make([]byte, 256<<10), make([]byte, 256<<10)
	return filepath.WalkDir(original, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		return compare(path, duplicate+path[len(original):], a, b)
	})
}

func compare(original, duplicate string, a, b []byte) error {
	want, err := os.Open(original)
	if err != nil {
		return err
	}
	defer want.Close()
	got, err := os.Open(duplicate)
	if err != nil {
		return err
	}
	defer got.Close()
	for {
		n, err := io.ReadFull(want, a)
		m, _ := io.ReadFull(got, b) // a failed read shows as a difference
		switch {
		case !bytes.Equal(a[:n], b[:m]):
			return fmt.Errorf("the copy of %s differs", filepath.Base(original))
		case errors.Is(err, io.EOF):
			return nil
		case err != nil && !errors.Is(err, io.ErrUnexpectedEOF):
			return err
		}
	}
}
