package session

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"

	"github.com/cespare/xxhash/v2"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/disk"
	"example.com/flutecast/internal/span"
)

const (
	// stampAbove is the size from which sending a part of a file is worth the talk.
	stampAbove = 1 << 20
	// maxSiftedBlock bounds memory, as a sieve needs each block whole.
	maxSiftedBlock = 8 << 20
)

// stamped is what receivers may ask about a large file.
type stamped struct {
	location string
	version  version
	zeros    span.Set // that its round has left out
}

// stamp is empty unless the transport object is a large file itself.
func (o *Object) stamp() string {
	switch {
	case o.Size <= stampAbove || o.ContentEncoding != "" || o.Encryption != "":
		return ""
	case o.ModTime.IsZero(): // nothing shows that it is the same as last time
		return rand.Text()
	}
	return fmt.Sprintf("%016x", xxhash.Sum64(fmt.Appendln(nil, o.Location, o.Size, o.ModTime.UnixNano())))
}

// Divisible reports whether a part of a held file can be sent.
func Divisible(f *flute.File) bool {
	return f.Stamp != "" && f.OTI.SubBlocks <= 1 && f.OTI.Partition().K(0)*f.OTI.SymbolLength <= maxSiftedBlock
}

// HoldPart is AddPart for files of one round that wait for Release. They may be unhashed.
func (s *Session) HoldPart(share float64, objects ...Object) ([]flute.File, error) {
	return s.addPart(share, objects, true)
}

// Hash gives a held file the digests that it lacks. A file that cannot be read is for Fail.
func (s *Session) Hash(ctx context.Context, f *flute.File) error {
	content, size, err := s.OpenStamped(f.Stamp)
	if err != nil {
		return err
	}
	sums := newDigests(s.cfg.MD5, s.cfg.Signer != nil)
	_, err = disk.Copy(ctx, sums, content, size)
	if err := errors.Join(err, content.Close()); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.complete(f, sums)
	s.amend(f.Location, func(src *flute.Source) { src.File = *f })
	return nil
}

// complete is called under mu.
func (s *Session) complete(f *flute.File, sums digests) {
	f.XXH64, f.MD5, f.SHA256 = sums.sums()
	if s.cfg.Signer != nil {
		f.Signature = s.cfg.Signer.Sign(claim(f))
		s.addMetadata(f) // its signature covers the digest too
	}
	if s.shelf != nil {
		s.shelf.unsent[f.Location] = record{*f, s.stamped[f.Stamp].version}
	}
}

// amend is called under mu. It does nothing if the file has failed meanwhile.
func (s *Session) amend(location string, change func(*flute.Source)) {
	if src, ok := s.machine.Lookup(location); ok {
		change(&src)
		if _, err := s.machine.Add(src); err != nil {
			s.fail(&src.File, 0, err)
		}
	}
}

// Fail gives up a held file.
func (s *Session) Fail(f *flute.File, err error) {
	defer s.wake()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.fail(f, 0, err)
}

// Release sends held files. lacking has what receivers lack of each, or is nil if that
// is not known. An unhashed file must be Divisible, and be lacking as a whole.
func (s *Session) Release(files []flute.File, lacking []span.Set) {
	defer s.wake()
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range files {
		f := &files[i]
		var sieve flute.Sieve
		switch {
		case lacking == nil:
		case len(lacking[i]) == 0:
			sieve = nothing{}
		case Divisible(f):
			sieve = s.newSieve(f, lacking[i])
		}
		s.amend(f.Location, func(src *flute.Source) { src.Held, src.Sieve = false, sieve })
	}
}

// OpenStamped opens the file that has a stamp. If none has, the error is an fs.ErrNotExist.
func (s *Session) OpenStamped(stamp string) (c flute.Content, size int64, err error) {
	s.mu.Lock()
	file := s.stamped[stamp]
	s.mu.Unlock()
	if file == nil {
		return nil, 0, fs.ErrNotExist
	}
	c, err = file.version.open()
	return c, file.version.size, err
}

// Zeros encodes the runs of zeros that were left out of the file that has a stamp. over says that no more will be.
func (s *Session) Zeros(stamp string) (spans []byte, over bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	file := s.stamped[stamp]
	if file == nil {
		return nil, true
	}
	src, ok := s.find(file.location)
	return file.zeros.Append(nil), !ok || src.RoundsDone > 0
}
