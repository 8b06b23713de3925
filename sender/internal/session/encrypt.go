package session

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"example.com/flutecast/internal/disk"
	"example.com/flutecast/internal/trust"
)

// describeEncrypted describes a file's ciphertext. age never encrypts the same
// way twice, so the ciphertext is kept: receivers can then resume or skip the
// file after the sender was restarted.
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
	kept, err := ciphertext(plain, filepath.Join(label([]byte(location)), label(append([]byte(encryption), plain.SHA256...))+".age"), opts)
	if disk.Full(err) {
		return Object{}, fmt.Errorf("no room for an encrypted copy of %s in %s: %w", name, filepath.Dir(opts.Dir), err)
	} else if err != nil {
		return Object{}, fmt.Errorf("encrypting %s: %w", name, err)
	}
	o, err := digest(kept, location, opts, io.Discard)
	o.ContentType, o.Encryption = "", encryption
	return o, err
}

// ciphertext finds or makes the ciphertext with that name in Dir and Cache, and returns its path.
func ciphertext(plain Object, name string, opts Options) (string, error) {
	own, cached := filepath.Join(opts.Dir, name), filepath.Join(opts.Cache, name)
	if verify(own, plain, opts) == nil {
		return own, nil
	}
	if err := errors.Join(os.RemoveAll(filepath.Dir(own)), os.MkdirAll(filepath.Dir(own), 0o700)); err != nil {
		return "", err
	}
	if opts.Cache == "" {
		return own, encrypt(plain, own, opts)
	}
	if found, err := borrow(cached, own, plain, opts); found != "" || err != nil {
		return found, err
	}
	dropOthers(cached)
	err := encrypt(plain, own, opts)
	if disk.Full(err) { // the cache only saves time, and must not keep a file from being sent
		opts.warn("the disk is full, so the cache of ciphertexts is emptied", "folder", opts.Cache)
		_ = PruneCiphertexts(opts.Cache, time.Duration(-1<<63)) // the second try tells
		err = encrypt(plain, own, opts)
	}
	if err != nil {
		return "", err
	}
	return keep(own, cached), nil
}

func encrypt(plain Object, to string, opts Options) (err error) {
	f, err := os.CreateTemp(filepath.Dir(to), "part-")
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
	return os.Rename(f.Name(), to)
}
