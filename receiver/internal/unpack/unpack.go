// Package unpack checks a transport object against its description, and undoes its encodings.
package unpack

import (
	"bufio"
	"bytes"
	"crypto/md5"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"io"

	"github.com/cespare/xxhash/v2"
	"github.com/klauspost/compress/flate"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zlib"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/trust"
)

// The kinds of fault in an object. Any other error is the machine's.
var (
	ErrCorrupt = errors.New("corrupt")
	ErrRefused = errors.New("refused")
)

type fault struct {
	error
	kind error
}

func (f fault) Is(target error) bool { return target == f.kind }

func (f fault) Unwrap() error { return f.error }

// Corruptf returns an error of the kind ErrCorrupt.
func Corruptf(format string, args ...any) error {
	return fault{fmt.Errorf(format, args...), ErrCorrupt}
}

// Refusef returns an error of the kind ErrRefused.
func Refusef(format string, args ...any) error { return fault{fmt.Errorf(format, args...), ErrRefused} }

// Digest is the one digest by which a file is checked. The zero value checks nothing.
type Digest struct {
	Name string
	Sum  []byte
}

// Choose returns the cheapest digest that gives the assurance: against accidents
// any will do, but a signature vouches only for SHA-256.
func Choose(f *flute.File, signed bool) Digest {
	switch {
	case f.XXH64 != nil && !signed:
		return Digest{"xxh64", f.XXH64}
	case f.SHA256 != nil:
		return Digest{"sha256", f.SHA256}
	case f.MD5 != nil:
		return Digest{"md5", f.MD5}
	}
	return Digest{}
}

// New returns the hash, or nil if there is no digest.
func (d Digest) New() hash.Hash {
	switch d.Name {
	case "xxh64":
		return xxhash.New()
	case "sha256":
		return sha256.New()
	case "md5":
		return md5.New()
	}
	return nil
}

// String returns the name and the sum, or "" if there is no digest.
func (d Digest) String() string {
	if d.Name == "" {
		return ""
	}
	return d.Name + ":" + hex.EncodeToString(d.Sum)
}

// Verify compares a hash from New.
func (d Digest) Verify(h hash.Hash) error {
	if h != nil && !bytes.Equal(h.Sum(nil), d.Sum) {
		return Corruptf("its %s is %x, but the FDT says %x", d.Name, h.Sum(nil), d.Sum)
	}
	return nil
}

// Plain reports whether the transport object is the file itself.
func Plain(f *flute.File) bool { return f.ContentEncoding == "" && f.Encryption == "" }

// Supported refuses a file whose encodings cannot be undone.
func Supported(f *flute.File, key *trust.GroupKey) error {
	switch f.ContentEncoding {
	case "":
		if f.ContentLength >= 0 && f.ContentLength != f.OTI.TransferLength {
			return Refusef("Content-Length %d and Transfer-Length %d differ, with no Content-Encoding", f.ContentLength, f.OTI.TransferLength)
		}
	case "pad":
		if f.ContentLength < 0 {
			return Refusef("it is padded, and has no Content-Length to tell where it ends")
		}
	case "gzip", "x-gzip", "zlib", "deflate":
	default:
		return Refusef("unsupported Content-Encoding %.40q", f.ContentEncoding)
	}
	switch {
	case f.Encryption == "":
	case f.Encryption != trust.Age && f.Encryption != trust.GzipAge:
		return Refusef("unsupported encryption %.40q", f.Encryption)
	case key == nil:
		return Refusef("the file is encrypted; give the group key with --key")
	}
	return nil
}

// Without a Content-Length, a file may grow this many times, plus a little.
const (
	maxUndeclaredRatio = 200
	undeclaredSlack    = 16 << 20
)

// Copy writes the file that object carries to dst, and returns its size. After
// an error, what was written is of no use.
func Copy(dst io.Writer, object io.Reader, f *flute.File, d Digest, key *trust.GroupKey, maxSize int64) (int64, error) {
	source := &watched{Reader: object}
	encoded := io.Reader(source)
	var encodedSum hash.Hash
	if d.Name == "md5" && f.ContentEncoding != "" { // senders differ on which bytes Content-MD5 covers
		encodedSum = d.New()
		encoded = io.TeeReader(source, encodedSum)
	}
	buffered := bufio.NewReaderSize(encoded, 32<<10)
	decoded, err := decode(buffered, f)
	if err != nil {
		return 0, source.blame(err)
	}
	limit := f.ContentLength
	if limit < 0 {
		limit = min(maxSize, f.OTI.TransferLength*maxUndeclaredRatio+undeclaredSlack)
	}
	content := &bounded{Reader: decoded, limit: limit, sum: d.New()}

	out := &watchedWriter{Writer: dst}
	size, copyErr := decrypt(out, content, f, key, maxSize)
	if out.err != nil {
		return 0, out.err
	}
	// Whether the bytes are right comes first: a damaged file also fails to decrypt.
	if _, err := io.Copy(io.Discard, content); err != nil {
		return 0, source.blame(err)
	}
	if _, err := io.Copy(io.Discard, buffered); err != nil {
		return 0, err
	}
	if f.ContentLength >= 0 && content.n != f.ContentLength {
		return 0, Corruptf("it has %d bytes, but the FDT says %d", content.n, f.ContentLength)
	}
	if err := d.Verify(content.sum); err != nil && (encodedSum == nil || d.Verify(encodedSum) != nil) {
		return 0, err
	}
	if copyErr != nil {
		return 0, Refusef("%w", copyErr)
	}
	return size, nil
}

func decode(r *bufio.Reader, f *flute.File) (io.Reader, error) {
	if f.ContentLength == 0 && f.OTI.TransferLength == 0 { // an empty file, sent without the encoding's frame
		return r, nil
	}
	switch f.ContentEncoding {
	case "gzip", "x-gzip":
		return gzip.NewReader(r)
	case "zlib", "deflate":
		// HTTP's "deflate" has the zlib header, and some FLUTE senders' has none.
		if head, _ := r.Peek(2); len(head) == 2 && head[0]&0x8F == 8 && (int(head[0])<<8|int(head[1]))%31 == 0 {
			return zlib.NewReader(r)
		}
		return flate.NewReader(r), nil
	case "pad":
		return io.LimitReader(r, f.ContentLength), nil
	}
	return r, nil
}

func decrypt(dst io.Writer, r io.Reader, f *flute.File, key *trust.GroupKey, maxSize int64) (size int64, err error) {
	if f.Encryption != "" {
		r, err = key.Decrypt(r)
	}
	if err == nil && f.Encryption == trust.GzipAge {
		r, err = gzip.NewReader(r)
	}
	if err != nil {
		return 0, err
	}
	return io.Copy(dst, &bounded{Reader: r, limit: maxSize})
}

// bounded stops a compression bomb, and hashes what passes.
type bounded struct {
	io.Reader
	limit, n int64
	sum      hash.Hash
	err      error
}

func (b *bounded) Read(p []byte) (int, error) {
	if b.err != nil {
		return 0, b.err
	}
	n, err := b.Reader.Read(p)
	if b.n += int64(n); b.n > b.limit {
		n, err = 0, Refusef("it expands beyond %d bytes: a compression bomb, or a wrong Content-Length", b.limit)
	}
	if b.sum != nil {
		b.sum.Write(p[:n])
	}
	b.err = err
	return n, err
}

// watched and watchedWriter tell the disk's errors from the data's.
type watched struct {
	io.Reader
	err error
}

func (w *watched) Read(p []byte) (int, error) {
	n, err := w.Reader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		w.err = err
	}
	return n, err
}

func (w *watched) blame(err error) error {
	switch {
	case w.err != nil:
		return w.err
	case errors.Is(err, ErrRefused):
		return err
	}
	return Corruptf("it does not decompress: %w", err)
}

type watchedWriter struct {
	io.Writer
	err error
}

func (w *watchedWriter) Write(p []byte) (n int, err error) {
	n, w.err = w.Writer.Write(p)
	return n, w.err
}
