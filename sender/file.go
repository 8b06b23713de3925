package sender

import (
	"context"
	"errors"
	"fmt"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/sender/internal/session"
)

// File is a file on disk, ready for [Sender.Add]. [Sender.Describe] makes one. A
// program that already knows the size and the digests may fill it in itself.
type File struct {
	Location           string // its Content-Location; see [flute.FileLocation]
	ContentType        string
	Path               string    // of the bytes that are sent
	Size               int64     // of the bytes that are sent
	ModTime            time.Time // if set, a file that no longer has it fails
	XXH64, MD5, SHA256 []byte    // XXH64 is big-endian; signing needs SHA256
	ETag, AlternateURL string    // of a web server that has the file too

	// Describe sets these where it has compressed or encrypted the file.
	ContentEncoding string
	ContentLength   int64 // before compression
	Encryption      string

	Priority int           // a higher one pre-empts a lower one
	Rounds   int           // times to send it: 0 means 1, and flute.Forever is a carousel
	Interval time.Duration // least time between the starts of two rounds

	// These carry on from an earlier Sender. With all its rounds done, a file is
	// only offered for repair.
	TOI        uint64
	RoundsDone int     // of Rounds
	OTI        fec.OTI // if set, the file keeps this layout, with no repair symbols ahead of need
}

// Describe reads the file at path for its digests, and compresses or encrypts it
// as Config says. Receivers store it at the path of location; see [flute.FileLocation].
func (s *Sender) Describe(ctx context.Context, path, location string) (File, error) {
	return s.prepare(ctx, path, location, false)
}

func (s *Sender) prepare(ctx context.Context, path, location string, unhashed bool) (File, error) {
	if _, err := flute.LocationPath(location); err != nil {
		return File{}, err
	}
	opts := s.copies.Options
	opts.Context, opts.Unhashed = ctx, unhashed
	o, err := session.Describe(path, location, opts)
	return File(o), err
}

// Add queues files, and returns their descriptions. A file replaces an earlier one
// of its location; adding the same content again sends it with the new priority and rounds.
// The file on disk must stay unchanged until it is removed or replaced, as repair reads it too.
// On an error, the files that are returned have been queued.
func (s *Sender) Add(files ...File) ([]flute.File, error) {
	s.mu.Lock()
	s.added = true
	closed := s.closed
	s.mu.Unlock()
	if closed {
		return nil, errClosed
	}
	if s.transfer.Load() != nil {
		return nil, errors.New("sender: Add cannot go with Send")
	}
	replaced := map[string]uint64{}
	for _, f := range files {
		switch {
		case f.ModTime.IsZero() && len(f.XXH64)+len(f.MD5) == 0:
			return nil, fmt.Errorf("%s has no digest: make the File with Describe", f.Location)
		case f.Rounds < flute.Forever:
			return nil, fmt.Errorf("%s: Rounds is negative, and not flute.Forever", f.Location)
		case s.copies.Key != nil && f.Encryption == "":
			return nil, fmt.Errorf("%s is not encrypted, though Config.Key is set: make the File with Describe", f.Location)
		}
		if old, _, ok := s.session.Lookup(f.Location); ok {
			replaced[f.Location] = old.TOI
		}
	}
	described, err := s.add(s.session.AddPart, s.shareOf(len(files)), files)
	for _, f := range described {
		if toi, ok := replaced[f.Location]; ok && toi != f.TOI {
			s.tally.Withdraw(toi)
		}
		replaced[f.Location] = f.TOI
	}
	return described, err
}

// shareOf returns the share of a transfer that so many added files count as. The receivers
// that rs129 is for seldom ask for repair, so a whole tree must arrive though it is added file by file.
func (s *Sender) shareOf(files int) float64 {
	const tree = 1000
	if s.cfg.FEC.Code != fec.CodeRS129 {
		return 1
	}
	return min(float64(max(files, 1))/tree, 1)
}

// add queues a share of a transfer, so that the repair is planned for all of it.
func (s *Sender) add(part func(float64, ...session.Object) ([]flute.File, error), share float64, files []File) (described []flute.File, err error) {
	objects := make([]session.Object, len(files))
	for i := range files {
		objects[i] = session.Object(files[i])
	}
	s.tally.Expect(func() []flute.File {
		described, err = part(share, objects...)
		return described
	})
	return described, err
}

// Remove cancels a file that was added: it is no longer sent, repaired or waited for.
func (s *Sender) Remove(location string) {
	f, _, ok := s.session.Lookup(location)
	if s.session.Remove(location); ok {
		s.tally.Withdraw(f.TOI)
	}
}
