package session

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/internal/blockdev"
	"example.com/flutecast/internal/disk"
	"example.com/flutecast/internal/refill"
	"example.com/flutecast/internal/sparse"
	"example.com/flutecast/internal/surveywire"
	"example.com/flutecast/internal/trust"
)

// Object is a file on disk, ready to send.
type Object struct {
	Location, ContentType string
	Path                  string    // of the transport object
	Size                  int64     // of the transport object
	ModTime               time.Time // if set, a file that no longer has it fails
	XXH64, MD5, SHA256    []byte
	ETag, AlternateURL    string

	// Set by Describe where it encodes the file.
	ContentEncoding string
	ContentLength   int64
	Encryption      string

	Priority   int           // a higher one pre-empts a lower one
	Rounds     int           // 0 means 1; see Forever
	Interval   time.Duration // between the starts of rounds
	TOI        uint64        // to keep one from before a restart
	RoundsDone int           // with all rounds done, the file is only offered for repair
	OTI        fec.OTI       // if set, in place of the plan
}

func (o *Object) source(plan fec.Plan, held bool, signer *trust.Signer, now time.Time) (flute.Source, error) {
	f := flute.File{
		TOI: o.TOI, Location: o.Location, ContentType: o.ContentType, ContentLength: o.Size,
		MD5: o.MD5, XXH64: o.XXH64, ETag: o.ETag, Encryption: o.Encryption,
	}
	if o.ContentEncoding != "" {
		f.ContentEncoding, f.ContentLength = o.ContentEncoding, o.ContentLength
	}
	if o.AlternateURL != "" {
		f.Alternates[0] = []string{o.AlternateURL}
	}
	if held {
		f.Stamp = o.stamp()
	}
	if signer != nil {
		if o.SHA256 == nil && !f.Unhashed() {
			return flute.Source{}, fmt.Errorf("%s: signing needs the file's SHA-256", o.Location)
		}
		f.SHA256, f.SignedAt = o.SHA256, now
		f.Signature = signer.Sign(claim(&f))
	}
	// A cache's owner adds the file again when its copy is there. Until then, receivers that ask are told to wait.
	held = held || refill.Absent(o.Path)
	return flute.Source{
		File: f, Plan: plan, Open: o.version().open, Held: held,
		Priority: o.Priority, Rounds: o.Rounds, RoundsDone: o.RoundsDone, Interval: o.Interval,
	}, nil
}

func claim(f *flute.File) trust.Claim {
	if f.Unhashed() {
		return surveywire.UnhashedClaim(f.Location, f.Stamp, f.ContentLength, f.SignedAt)
	}
	return trust.Claim{Location: f.Location, Length: f.ContentLength, SHA256: f.SHA256, Time: f.SignedAt, Encryption: f.Encryption}
}

var errChanged = errors.New("changed while it was being sent")

// version is a file as it was when its digests were taken.
type version struct {
	path    string
	size    int64
	modTime time.Time
}

func (o *Object) version() version { return version{o.Path, o.Size, o.ModTime} }

func (v version) open() (flute.Content, error) {
	c, err := v.openNow()
	if disk.Short(err) {
		return nil, fmt.Errorf("%w: %w", flute.ErrNotNow, err)
	}
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, errChanged) {
		if pending := refill.Request(v.path); pending != nil {
			return nil, fmt.Errorf("%w: %w", flute.ErrNotNow, pending)
		}
	}
	return c, err
}

func (v version) openNow() (flute.Content, error) {
	f, err := os.OpenFile(v.path, os.O_RDONLY|disk.Quick, 0)
	if err != nil {
		return nil, err
	}
	info, err := v.stat(f)
	if err != nil {
		f.Close()
		return nil, err
	}
	return &content{sparse.Reader(f, info), f, v}, nil
}

func (v version) check(f *os.File) error {
	_, err := v.stat(f)
	return err
}

func (v version) stat(f *os.File) (fs.FileInfo, error) {
	info, err := blockdev.Stat(f)
	if err == nil && (info.Size() != v.size || !v.modTime.IsZero() && !info.ModTime().Equal(v.modTime)) {
		return nil, fmt.Errorf("%s %w", v.path, errChanged)
	}
	return info, err
}

type content struct {
	io.ReaderAt
	file *os.File
	version
}

// Close also tells whether what was read can be trusted.
func (c *content) Close() error { return errors.Join(c.check(c.file), c.file.Close()) }
