package session

import (
	"crypto/md5"
	"crypto/sha256"
	"hash"

	"github.com/cespare/xxhash/v2"
)

// digests is an xxHash64, an MD5 and a SHA-256, of which the last two may be nil. The zero value takes none.
type digests []hash.Hash

func newDigests(withMD5, withSHA256 bool) digests {
	d := digests{xxhash.New(), nil, nil}
	if withMD5 {
		d[1] = md5.New()
	}
	if withSHA256 {
		d[2] = sha256.New()
	}
	return d
}

func (d digests) Write(b []byte) (int, error) {
	for _, h := range d {
		if h != nil {
			h.Write(b)
		}
	}
	return len(b), nil
}

func (d digests) reset() {
	for _, h := range d {
		if h != nil {
			h.Reset()
		}
	}
}

func (d digests) sums() (xxh64, md5, sha256 []byte) {
	var sums [3][]byte
	for i, h := range d {
		if h != nil {
			sums[i] = h.Sum(nil)
		}
	}
	return sums[0], sums[1], sums[2]
}
