package session

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"example.com/flutecast/internal/trust"
)

// describeEncrypted describes a file's ciphertext. age never encrypts the same
// way twice, so the ciphertext is kept: receivers can then resume or skip the
// file after the sender was restarted. Each file has a folder, with its one version.
func describeEncrypted(name, location string, opts Options) (Object, error) {
	plain, err := digest(name, location, Options{SHA256: true, Context: opts.Context}, io.Discard)
	if err != nil {
		return Object{}, err
	}
	encryption := trust.Age
	if opts.Gzip {
		encryption = trust.GzipAge
	}
	label := func(text []byte) string { return hex.EncodeToString(opts.Key.MAC("ciphertext name", text)[:16]) }
	dir := filepath.Join(opts.Dir, label([]byte(location)))
	kept := filepath.Join(dir, label(append([]byte(encryption), plain.SHA256...))+".age")

	if _, err = os.Stat(kept); errors.Is(err, fs.ErrNotExist) {
		err = encrypt(plain, kept, opts)
	}
	if err != nil {
		return Object{}, fmt.Errorf("encrypting %s: %w", name, err)
	}
	now := time.Now()
	if err := os.Chtimes(dir, now, now); err != nil {
		return Object{}, err
	}
	o, err := digest(kept, location, opts, io.Discard)
	o.ContentType, o.Encryption = "", encryption
	return o, err
}

func encrypt(plain Object, kept string, opts Options) (err error) {
	dir := filepath.Dir(kept)
	if err := errors.Join(os.RemoveAll(dir), os.MkdirAll(dir, 0o700)); err != nil {
		return err
	}
	f, err := os.CreateTemp(dir, "part-")
	if err != nil {
		return err
	}
	defer func() {
		if err != nil {
			f.Close()
			os.Remove(f.Name())
		}
	}()
	w, err := opts.Key.Encrypt(f)
	if err != nil {
		return err
	}
	read := digest
	if opts.Gzip {
		read = digestCompressed
	}
	again, err := read(plain.Path, plain.Location, Options{Context: opts.Context}, w)
	if err != nil {
		return err
	}
	if !bytes.Equal(again.XXH64, plain.XXH64) {
		return errors.New("the file changed while it was being read")
	}
	if err := errors.Join(w.Close(), f.Sync(), f.Close()); err != nil {
		return err
	}
	return os.Rename(f.Name(), kept)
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
