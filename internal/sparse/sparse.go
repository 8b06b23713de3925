// Package sparse reads and writes files that have holes.
package sparse

import (
	"bytes"
	"io"
	"io/fs"
	"os"
)

// page is the least that file systems commonly leave out.
const page = 4096

var zeros [page]byte

// Zero reports whether b holds nothing but zeros.
func Zero(b []byte) bool {
	for ; len(b) > page; b = b[page:] {
		if !bytes.Equal(b[:page], zeros[:]) {
			return false
		}
	}
	return bytes.Equal(b, zeros[:len(b)])
}

// Reader returns a reader of f that does not have the system fill its cache with
// the zeros of holes. It moves the file's offset.
func Reader(f *os.File, info fs.FileInfo) io.ReaderAt {
	if !hasHoles(info) {
		return f
	}
	return reader{f, info.Size()}
}

type reader struct {
	file *os.File
	size int64
}

func (r reader) ReadAt(b []byte, at int64) (int, error) {
	if end := at + int64(len(b)); end <= r.size && isHole(r.file, at, end) {
		clear(b)
		return len(b), nil
	}
	return r.file.ReadAt(b, at)
}

// WriteAt writes b within a file's length, and leaves holes for its pages of zeros
// where the system can. blank says that nothing was ever written there.
func WriteAt(f *os.File, b []byte, at int64, blank bool) error {
	for len(b) > 0 {
		n := min(page-int(at%page), len(b))
		zero := Zero(b[:n])
		for n < len(b) && Zero(b[n:min(n+page, len(b))]) == zero {
			n = min(n+page, len(b))
		}
		if !zero || !blank && punch(f, at, int64(n)) != nil {
			if _, err := f.WriteAt(b[:n], at); err != nil {
				return err
			}
		}
		b, at = b[n:], at+int64(n)
	}
	return nil
}
