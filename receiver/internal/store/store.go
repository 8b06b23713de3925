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
	"strconv"
	"syscall"
	"time"

	"github.com/cespare/xxhash/v2"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/listing"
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
	Interface   string // tells this machine from its clones
	Overwrite   bool
	AllowDelete bool
	MaxFileSize int64
	Verifier    *trust.Verifier // nil takes unsigned files
	Key         *trust.GroupKey
	Handovers   bool // keep a Handover for each new file
	Logger      *slog.Logger
}

// Store is an open output folder.
type Store struct {
	// Spawn starts the work on the disk. A test replaces it to make the disk slow.
	Spawn func(func())

	cfg       Config
	loop      *loop.Loop
	folder    *folder.Folder
	leftovers map[string][]leftover // by path label
	transfers map[*Transfer]struct{}
	told      map[uint64]struct{} // the deliveries of resumable runs
	runs      uint64              // of senders, so far
	spellings map[uint64]string   // the paths of files, by hash of their fold where that differs

	lookedAt time.Time // whether the folder is in place
	gone     error
	free     int64
	freeAt   time.Time
	receipts []folder.Receipt // to be written
	noting   bool

	// Small files share their syncs, and large ones must not hold those up.
	small, large lane
	pending      int
}

// Open opens and locks the folder.
func Open(cfg Config, l *loop.Loop) (*Store, error) {
	f, err := folder.Open(folder.Config{Dir: cfg.Dir, Machine: folder.Machine(cfg.Interface), Boot: folder.Boot(), Logger: cfg.Logger})
	if err != nil {
		return nil, err
	}
	s := &Store{
		Spawn: l.Go, cfg: cfg, loop: l, folder: f,
		leftovers: map[string][]leftover{}, transfers: map[*Transfer]struct{}{}, spellings: map[uint64]string{},
	}
	names, err := f.Leftovers()
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	for name, work := range names {
		s.keep(leftover{name, work})
	}
	return s, nil
}

// Close unlocks the folder.
func (s *Store) Close() error { return s.folder.Close() }

// ID returns the receiver's ID.
func (s *Store) ID() string { return s.folder.ID }

// Steps counts what has reached the disk. It may be called outside the loop.
func (s *Store) Steps() uint32 { return s.folder.Steps() }

// Work returns the folder for unfinished files.
func (s *Store) Work() *os.Root { return s.folder.Work }

// Path returns where a file lies, for the user.
func (s *Store) Path(path string) string { return s.folder.Path(path) }

// InPlace returns an error once the folder has been removed, moved or replaced. It looks once in a turn.
func (s *Store) InPlace() error {
	if now := s.loop.Now(); s.gone == nil && !now.Equal(s.lookedAt) {
		s.lookedAt, s.gone = now, s.folder.InPlace()
	}
	return s.gone
}

// Probe returns why nothing can be stored just now. Call it outside the loop.
func (s *Store) Probe() error { return s.folder.Probe() }

// Description is a file as the receiver judges it.
type Description struct {
	File     flute.File
	Path     string // empty if the location leads nowhere
	TSI      uint64
	Digest   unpack.Digest
	SignedAt time.Time // zero unless the signature was checked
	Metadata *listing.Metadata

	version     folder.Version
	transfer    *Transfer // that offered it
	ownLocation bool      // the location is the file: URL of Path
}

// Key stands for this version of this location.
func (d *Description) Key() uint64 { return d.keyAt(d.File.Location) }

func (d *Description) keyAt(location string) uint64 {
	if d.Digest.Name == "" {
		return xxhash.Sum64(fmt.Appendf(nil, "%d %s", d.File.TOI, location))
	}
	return versionKey(d.version, location)
}

func versionKey(v folder.Version, location string) uint64 {
	var buf [256]byte
	return xxhash.Sum64(append(append(buf[:0], v[:]...), location...))
}

// Renamed returns the description of the same version at the same path, under another location and TOI.
func (d *Description) Renamed(location string, toi uint64) Description {
	other := *d
	if other.File.TOI = toi; location != d.File.Location {
		other.File.Location, other.ownLocation = location, location == flute.FileLocation(d.Path)
	}
	return other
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

// Judge applies the rules that need only the description, and looks at the file's
// place. An error refuses the file, and the Offer still names it. If that has a
// Path, the cause lies on this machine, and may pass.
func (t *Transfer) Judge(f *flute.File) (o Offer, err error) {
	s := t.store
	o.transfer, o.TSI = t, t.tsi
	o.File, o.Digest = *f, unpack.Choose(f, s.cfg.Verifier != nil)
	o.version = versionOf(f, o.Digest)
	if err := cmp.Or(f.Err, f.OTI.Validate()); err != nil { // a catalog's files have not passed the state machine
		return o, err
	}
	if f.Unhashed() && (!o.Divisible() || f.OTI.TransferLength == 0) {
		return o, errors.New("it has no digest yet, and is not a file that can wait for one")
	}
	path, err := flute.LocationPath(f.Location)
	if err == nil {
		err = folder.CheckName(path)
	}
	if err != nil {
		return o, err
	}
	if s.cfg.Verifier != nil {
		if err := s.cfg.Verifier.Verify(claim(f), f.Signature); err != nil {
			return o, err
		}
		o.SignedAt = f.SignedAt
	}
	if f.Metadata != "" {
		if o.Metadata, err = listing.ParseMetadata(f.Metadata, s.cfg.Verifier, claim(f)); err != nil {
			return o, err
		}
	}
	if size := max(f.ContentLength, f.OTI.TransferLength); size > s.cfg.MaxFileSize {
		return o, fmt.Errorf("its size, %s, is over the limit of %s", units.FormatSize(size), units.FormatSize(s.cfg.MaxFileSize))
	}
	if err := errors.Join(unpack.Supported(f, s.cfg.Key), assemble.Check(f.OTI)); err != nil {
		return o, err
	}
	o.Path, o.ownLocation = path, f.Location == flute.FileLocation(path)
	o.standing, err = s.folder.Inspect(path)
	return o, err
}

// versionOf is zero without a digest.
func versionOf(f *flute.File, digest unpack.Digest) folder.Version {
	if digest.Name == "" {
		return folder.Version{}
	}
	var buf [128]byte
	sum := sha256.Sum256(append(append(numbers(append(buf[:0], digest.String()...), max(f.ContentLength, 0)), ' '), f.Encryption...))
	return folder.Version(sum[:16])
}

// numbers appends each after a space. Package fmt would take a twentieth of a small file's time.
func numbers(b []byte, values ...int64) []byte {
	for _, v := range values {
		b = strconv.AppendInt(append(b, ' '), v, 10)
	}
	return b
}

// ErrGone is the kind of error that InPlace returns.
var ErrGone = folder.ErrGone

// MachineFault reports whether an error is the system's, such as a shortage of descriptors, and not a refusal.
func MachineFault(err error) bool {
	_, is := errors.AsType[syscall.Errno](err)
	return is || errors.Is(err, folder.ErrGone)
}

var errForeign = unpack.Refusef("a different file, which this receiver did not write, has that name; --overwrite replaces it")

// ErrOlder refuses a version that was signed before the one that was last seen.
var ErrOlder = errors.New("it is older")

func errOlder(than time.Time) error {
	return unpack.Refusef("%w than the version signed at %s", ErrOlder, than.UTC().Format(time.RFC3339))
}

// MayReplace says why a file may not take the place of what is there. rival is
// when the newest other version that is under way was signed.
func (s *Store) MayReplace(o *Offer, rival time.Time) error {
	if o.standing.SignedAt.After(rival) {
		rival = o.standing.SignedAt
	}
	if s.cfg.Verifier != nil && o.SignedAt.Before(rival) {
		return errOlder(rival)
	}
	if err := s.clash(&o.Description, o.standing); err != nil {
		return err
	}
	if s.protects(o.standing) && !o.mayMatch() {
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
