package store

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"hash"
	"io"
	"io/fs"
	"os"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/internal/stream"
	"example.com/flutecast/receiver/internal/assemble"
	"example.com/flutecast/receiver/internal/folder"
	"example.com/flutecast/receiver/internal/unpack"
)

// The pieces of a stream, which are never published, and the file that they make up.

// JudgePiece is Judge for a piece.
func (s *Store) JudgePiece(f *flute.File) (d Description, err error) {
	d.File, d.Digest = *f, unpack.Choose(f, s.cfg.Verifier != nil)
	if err := cmp.Or(f.Err, f.OTI.Validate()); err != nil {
		return d, err
	}
	if s.cfg.Verifier != nil {
		if err := s.cfg.Verifier.Verify(claim(f), f.Signature); err != nil {
			return d, err
		}
		d.SignedAt = f.SignedAt
	}
	switch {
	case d.Digest.Name == "" || f.Stamp != "":
		return d, errors.New("a piece has no digest")
	case min(f.ContentLength, f.OTI.TransferLength) <= 0 || max(f.ContentLength, f.OTI.TransferLength) > stream.MaxPiece:
		return d, fmt.Errorf("a piece must have 1 to %d bytes", stream.MaxPiece)
	}
	d.Path, err = flute.LocationPath(f.Location)
	return d, errors.Join(err, unpack.Supported(f, s.cfg.Key), assemble.Check(f.OTI))
}

// ReadPiece verifies and decodes a complete piece. Call it outside the loop.
func (s *Store) ReadPiece(to io.Writer, d *Description, c assemble.Content) error {
	var object io.Reader = bytes.NewReader(c.Data)
	if c.Name != "" {
		f, err := s.folder.Work.Open(c.Name)
		if err != nil {
			return err
		}
		defer f.Close()
		object = io.NewSectionReader(f, 0, d.File.OTI.TransferLength)
	}
	_, err := unpack.Copy(to, object, &d.File, d.Digest, s.cfg.Key, stream.MaxPiece)
	return err
}

// OpenFile opens a published file.
func (s *Store) OpenFile(path string) (*os.File, error) { return s.folder.OpenFile(path) }

// Landing is a stream on its way to being a file in the folder.
type Landing struct {
	Description
	Out *os.File  // the caller's to write and close
	Sum hash.Hash // must get every byte

	temp string
	done func(Outcome)
}

// Land judges the place of a stream, and makes its work file. size is -1 if it is not known.
func (t *Transfer) Land(location string, size int64, signedAt time.Time) (_ *Landing, err error) {
	s := t.store
	o := Offer{Description: Description{File: flute.File{Location: location, ContentLength: size}, TSI: t.tsi, SignedAt: signedAt, transfer: t}}
	if o.Path, err = flute.LocationPath(location); err != nil {
		return nil, err
	}
	if err := folder.CheckName(o.Path); err != nil {
		return nil, err
	}
	o.ownLocation = location == flute.FileLocation(o.Path)
	if o.standing, err = s.folder.Inspect(o.Path); err != nil {
		return nil, err
	}
	if size < 0 && s.protects(o.standing) { // only its end could show that the two are the same
		return nil, errForeign
	}
	if err := s.MayReplace(&o, time.Time{}); err != nil {
		return nil, err
	}
	l := &Landing{Description: o.Description}
	l.Digest.Name = l.awaited()
	l.Sum = l.Digest.New()
	l.Out, l.temp, err = s.folder.CreateTemp()
	return l, err
}

// Publish gives the whole stream its name.
func (l *Landing) Publish(size int64, done func(Outcome)) {
	l.Digest.Sum, l.done = l.Sum.Sum(nil), done
	l.File.ContentLength, l.File.OTI = size, fec.OTI{TransferLength: size}
	l.version = versionOf(&l.File, l.Digest)
	l.transfer.store.Publish(&l.Description, assemble.Content{Name: l.temp}, l)
}

// Discard removes the work file, if it is still there.
func (l *Landing) Discard() {
	s := l.transfer.store
	if err := s.folder.Work.Remove(l.temp); !errors.Is(err, fs.ErrNotExist) {
		s.warnIf(err)
	}
}

// Outdated implements Candidate.
func (*Landing) Outdated() bool { return false }

// Publishing implements Candidate.
func (*Landing) Publishing() {}

// Published implements Candidate.
func (l *Landing) Published(out Outcome) { l.done(out) }
