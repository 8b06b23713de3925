package store

import (
	"hash"
	"io"
	"io/fs"
	"os"
	"slices"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/sparse"
	"example.com/flutecast/receiver/internal/unpack"
)

// What a sender's survey needs to know of the folder, and files whose digests come last.

// Holds reports whether the ledger shows the file to be in the folder. Call it outside the loop.
func (s *Store) Holds(f *flute.File) bool {
	path, err := flute.LocationPath(f.Location)
	return err == nil && s.folder.Holds(path, versionOf(f, unpack.Choose(f, s.cfg.Verifier != nil)))
}

// OpenOlder returns the file at a path if this receiver wrote it, or else nil. Under a group
// key it is always nil, or any sender could probe what was encrypted. Call it outside the loop.
func (s *Store) OpenOlder(path string) *os.File {
	if there, err := s.folder.Inspect(path); err != nil || !there.Ours || !there.Regular || s.cfg.Key != nil {
		return nil
	}
	f, _ := s.folder.OpenFile(path) // without it, the whole file is received
	return f
}

// Step adds to [Store.Steps]. It may be called outside the loop.
func (s *Store) Step() { s.folder.Step() }

// Stepping returns a reader whose reads count as [Store.Steps], so that a sender waits while a huge file is read.
func (s *Store) Stepping(f *os.File, info fs.FileInfo) io.ReaderAt {
	return stepping{sparse.Reader(f, info), s}
}

type stepping struct {
	io.ReaderAt
	store *Store
}

func (r stepping) ReadAt(b []byte, at int64) (int, error) {
	r.store.Step()
	return r.ReaderAt.ReadAt(b, at)
}

// Divisible reports whether the file's sender can tell which parts it has left out.
func (d *Description) Divisible() bool {
	return d.File.Stamp != "" && unpack.Plain(&d.File) && d.File.OTI.SubBlocks <= 1
}

// NewHash returns the hash by which the file will be checked, or nil.
func (d *Description) NewHash() hash.Hash {
	if d.File.Unhashed() {
		return unpack.Digest{Name: d.awaited()}.New()
	}
	return d.Digest.New()
}

// awaited names the digest that an unhashed file is to get.
func (d *Description) awaited() string {
	if d.SignedAt.IsZero() {
		return "xxh64"
	}
	return "sha256"
}

// CompletedBy reports whether the file is unhashed, and a later description has its digest.
func (d *Description) CompletedBy(later *Description) bool {
	return d.File.Unhashed() && later.Digest.Name == d.awaited() && later.Divisible() && later.UnhashedName() == d.UnhashedName()
}

// UnhashedName is the WorkName that a Divisible file has if it begins without its digest.
func (d *Description) UnhashedName() string { return d.workName([]byte("stamp " + d.File.Stamp)) }

// HasWork reports whether work of this name was put aside.
func (s *Store) HasWork(name string) bool {
	return slices.ContainsFunc(s.leftovers[pathLabel(name)], func(l leftover) bool { return l.name == name })
}

// NeedsDigest reports whether the folder has something that may be an unhashed file, or much of it.
func (s *Store) NeedsDigest(o *Offer) bool {
	name := o.UnhashedName()
	return o.standing.Ours || o.mayMatch() || slices.ContainsFunc(s.leftovers[pathLabel(name)], func(l leftover) bool { return l.name != name })
}
