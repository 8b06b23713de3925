package store

import (
	"bytes"
	"errors"
	"fmt"
	"time"

	"github.com/cespare/xxhash/v2"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/listing"
	"example.com/flutecast/internal/surveywire"
	"example.com/flutecast/internal/trust"
	"example.com/flutecast/receiver/internal/folder"
	"example.com/flutecast/receiver/internal/unpack"
)

const maxInline = 128 << 10

// Arranged is what [Transfer.Arrange] did.
type Arranged = folder.Arranged

// ErrSuperseded refuses a listing that was signed before something that it names.
var ErrSuperseded = folder.ErrSuperseded

// ErrReplaced refuses a listing that would undo a later transfer's.
var ErrReplaced = folder.ErrReplaced

func claim(f *flute.File) trust.Claim {
	if f.Unhashed() {
		return surveywire.UnhashedClaim(f.Location, f.Stamp, f.ContentLength, f.SignedAt)
	}
	return trust.Claim{Location: f.Location, Length: f.ContentLength, SHA256: f.SHA256, Time: f.SignedAt, Encryption: f.Encryption}
}

// ReadInline verifies and decrypts an inline object. The time is zero unless its signature was checked.
func (s *Store) ReadInline(f *flute.File) (data []byte, signedAt time.Time, err error) {
	if f.Err != nil {
		return nil, signedAt, f.Err
	}
	if s.cfg.Verifier != nil {
		if err := s.cfg.Verifier.Verify(claim(f), f.Signature); err != nil {
			return nil, signedAt, err
		}
		signedAt = f.SignedAt
	}
	object := flute.File{ContentLength: int64(len(f.Inline)), Encryption: f.Encryption}
	object.OTI.TransferLength = object.ContentLength
	if err := unpack.Supported(&object, s.cfg.Key); err != nil {
		return nil, signedAt, err
	}
	var out bytes.Buffer
	_, err = unpack.Copy(&out, bytes.NewReader(f.Inline), &object, unpack.Choose(f, s.cfg.Verifier != nil), s.cfg.Key, maxInline)
	return out.Bytes(), signedAt, err
}

// at returns what this run of the sender has offered for a path.
func (t *Transfer) at(path string) (location string, e entry) {
	location, ok := t.locations[xxhash.Sum64String(path)]
	if !ok {
		location = flute.FileLocation(path)
	}
	if e = t.files[xxhash.Sum64String(location)]; e.run != t.run {
		return location, entry{}
	}
	return location, e
}

// Settled reports whether the file at a path was delivered, or has failed.
func (t *Transfer) Settled(path string) bool {
	_, e := t.at(path)
	return e.fate == delivered || e.fate == failed
}

// errPassed ends a job that only waits for its turn.
var errPassed = errors.New("its turn has come")

// Arrange makes the folder agree with a listing, once the ledger has all that was settled before.
func (t *Transfer) Arrange(l *listing.Listing, signedAt time.Time, done func(Arranged)) {
	type offered struct {
		location string
		key      uint64
	}
	s, files := t.store, make([]offered, len(l.Entries))
	for i := range l.Entries {
		if location, e := t.at(l.Entries[i].Path); e.fate == delivered {
			files[i] = offered{location, e.key}
		}
	}
	plan := folder.Plan{Listing: l, SignedAt: signedAt, Overwrite: s.cfg.Overwrite, AllowDelete: s.cfg.AllowDelete, Fold: fold}
	t.noteRoots(l)
	plan.Replaced = func() bool {
		s.loop.Enter()
		defer s.loop.Leave()
		return t.replaced(l)
	}
	overtaken := plan.AllowDelete && t.overtaken(l)
	plan.AllowDelete = plan.AllowDelete && !overtaken
	plan.Delivered = func(i int, v folder.Version) bool {
		return files[i].location != "" && files[i].key == versionKey(v, files[i].location)
	}
	s.enqueue(&job{Description: new(Description), kind: waiting, done: func(Outcome) {
		s.pending++
		s.Spawn(func() {
			arranged := s.folder.Arrange(plan)
			s.loop.Enter()
			defer s.loop.Leave()
			switch {
			case arranged.Err == nil, errors.Is(arranged.Err, ErrReplaced):
			case t.replaced(l):
				arranged.Err = ErrReplaced
			case overtaken && l.Delete:
				arranged.Err = fmt.Errorf("a later transfer has written into this folder, so this one may delete nothing: %w", arranged.Err)
			}
			s.pending--
			done(arranged)
			s.loop.Wake()
		})
	}})
}
