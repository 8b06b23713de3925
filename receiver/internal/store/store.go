// Package store alone knows what a receiver's folder holds. It judges a file's
// description, verifies and publishes the file, and says whether it is delivered.
//
// Call its methods in a turn of the loop. The disk is written outside of one.
package store

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/cespare/xxhash/v2"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/trust"
	"example.com/flutecast/internal/units"
	"example.com/flutecast/receiver/internal/assemble"
	"example.com/flutecast/receiver/internal/folder"
	"example.com/flutecast/receiver/internal/loop"
	"example.com/flutecast/receiver/internal/unpack"
)

// Config is the rules for what may enter the folder.
type Config struct {
	Dir         string
	Overwrite   bool
	MaxFileSize int64
	Verifier    *trust.Verifier // nil takes unsigned files
	Key         *trust.GroupKey
	Logger      *slog.Logger
}

// Store is an open output folder.
type Store struct {
	// Spawn starts the work on the disk. A test replaces it to make the disk slow.
	Spawn func(func())

	cfg       Config
	loop      *loop.Loop
	folder    *folder.Folder
	leftovers map[string][]string // work that nothing is adding to, by path label

	// Small files share their syncs, and large ones must not hold those up.
	small, large lane
	pending      int
}

// Open opens and locks the folder.
func Open(cfg Config, l *loop.Loop) (*Store, error) {
	f, err := folder.Open(cfg.Dir)
	if err != nil {
		return nil, err
	}
	s := &Store{Spawn: l.Go, cfg: cfg, loop: l, folder: f, leftovers: map[string][]string{}}
	names, err := f.Leftovers()
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	for name := range names {
		s.KeepWork(name)
	}
	return s, nil
}

// Close unlocks the folder.
func (s *Store) Close() error { return s.folder.Close() }

// ID returns the receiver's ID.
func (s *Store) ID() string { return s.folder.ID }

// Work returns the folder for unfinished files.
func (s *Store) Work() *os.Root { return s.folder.Work }

// Path returns where a file lies, for the user.
func (s *Store) Path(d *Description) string { return s.folder.Path(d.Path) }

// Description is a file as the receiver judges it.
type Description struct {
	File     flute.File
	Path     string // empty if the location leads nowhere
	Digest   unpack.Digest
	SignedAt time.Time // zero unless the signature was checked

	version folder.Version
}

// Key stands for this version of this location.
func (d *Description) Key() uint64 {
	if d.Digest.Name == "" {
		return xxhash.Sum64(fmt.Appendf(nil, "%d %s", d.File.TOI, d.File.Location))
	}
	return xxhash.Sum64(append(d.version[:len(d.version):len(d.version)], d.File.Location...))
}

// SameVersion reports whether the two are known to have the same content.
func (d *Description) SameVersion(other *Description) bool {
	return other.Digest.Name != "" && d.version == other.version
}

// Offer is a description, with what lay at its path when it was judged.
type Offer struct {
	Description
	standing folder.Standing
}

// Judge applies the rules that need only the description, and looks at the
// file's place. An error refuses the file, and the Offer still names it.
func (s *Store) Judge(f *flute.File) (o Offer, err error) {
	o.File, o.Digest = *f, unpack.Choose(f, s.cfg.Verifier != nil)
	if o.Digest.Name != "" {
		sum := sha256.Sum256(fmt.Appendf(nil, "%s %d %s", o.Digest, max(f.ContentLength, 0), f.Encryption))
		o.version = folder.Version(sum[:16])
	}
	if err := cmp.Or(f.Err, f.OTI.Validate()); err != nil { // a catalog's files have not passed the state machine
		return o, err
	}
	path, err := flute.LocationPath(f.Location)
	if err != nil {
		return o, err
	}
	if s.cfg.Verifier != nil {
		claim := trust.Claim{Location: f.Location, Length: f.ContentLength, SHA256: f.SHA256, Time: f.SignedAt, Encryption: f.Encryption}
		if err := s.cfg.Verifier.Verify(claim, f.Signature); err != nil {
			return o, err
		}
		o.SignedAt = f.SignedAt
	}
	if size := max(f.ContentLength, f.OTI.TransferLength); size > s.cfg.MaxFileSize {
		return o, fmt.Errorf("its size, %s, is over the limit of %s", units.FormatSize(size), units.FormatSize(s.cfg.MaxFileSize))
	}
	if err := errors.Join(unpack.Supported(f, s.cfg.Key), assemble.Check(f.OTI)); err != nil {
		return o, err
	}
	if o.standing, err = s.folder.Inspect(path); err == nil {
		o.Path = path
	}
	return o, err
}

var errForeign = unpack.Refusef("a different file, which this receiver did not write, has that name; --overwrite replaces it")

func errOlder(than time.Time) error {
	return unpack.Refusef("it is older than the version signed at %s", than.UTC().Format(time.RFC3339))
}

// MayReplace says why a file may not take the place of what is there. rival is
// when the newest other version that is under way was signed.
func (s *Store) MayReplace(o *Offer, rival time.Time) error {
	if o.standing.SignedAt.After(rival) {
		rival = o.standing.SignedAt
	}
	switch {
	case s.cfg.Verifier != nil && o.SignedAt.Before(rival):
		return errOlder(rival)
	case s.protects(o.standing) && !o.mayMatch():
		return errForeign
	}
	return nil
}

func (s *Store) protects(there folder.Standing) bool {
	return there.Exists && !there.Ours && !s.cfg.Overwrite
}

func (o *Offer) mayMatch() bool {
	f := &o.File
	return o.standing.Regular && (f.Encryption != "" || f.ContentLength < 0 || f.ContentLength == o.standing.Size)
}

// Comparable reports whether a file is there that only [Store.Compare] can tell from this one.
func (o *Offer) Comparable() bool {
	return o.standing.Version == (folder.Version{}) && o.mayMatch() && o.File.Encryption == "" && o.Digest.Name != ""
}

// Size returns the size of the file that is there.
func (o *Offer) Size() int64 { return o.standing.Size }

func (s *Store) warnIf(err error) {
	if err != nil {
		s.cfg.Logger.Warn("trouble in the work folder", "error", err)
	}
}
