// Package delta finds the parts of a new file that an old one already has.
//
// Both are cut into chunks at places that depend only on the bytes just before
// them, so an insertion changes only the chunks around it. The sender lists the
// new file's chunks in an outline, and each receiver looks for them in its own old
// copy. The hashes guard against accidents alone: the whole file's digest decides.
package delta

import (
	"context"
	"errors"
	"io"
	"math/bits"

	"github.com/cespare/xxhash/v2"

	"example.com/flutecast/internal/sparse"
)

const (
	// Chunks grow with the file, so that memory does not.
	leastBits, mostBits = 13, 20
	usualChunks         = 1 << 17
	maxChunks           = 2 * usualChunks // the rest of a file is not compared

	readBytes = 256 << 10
)

// gear is a fixed random number for each byte value. It is part of the protocol.
var gear = func() (table [256]uint64) {
	for i := range table {
		table[i] = xxhash.Sum64([]byte{byte(i)})
	}
	return table
}()

// grain is the binary logarithm of about the usual length of a chunk.
type grain int

func grainFor(newSize int64) grain {
	return grain(min(max(bits.Len64(uint64(newSize/usualChunks)), leastBits), mostBits))
}

func (g grain) shortest() int { return 1 << g / 4 }

func (g grain) longest() int { return 1 << g * 4 }

// cut returns the length of the chunk that b starts with.
func (g grain) cut(b []byte) int {
	if b = b[:min(len(b), g.longest())]; len(b) <= g.shortest() || sparse.Zero(b) {
		return len(b)
	}
	// A byte is shifted out of the hash after 64 more.
	var hash uint64
	from, limit := g.shortest(), uint64(1)<<(64-g)
	for i, c := range b[from:] {
		if hash = hash<<1 + gear[c]; hash < limit {
			return from + i + 1
		}
	}
	return len(b)
}

// split gives the length and hash of each chunk of a file, until visit returns false.
func (g grain) split(ctx context.Context, file io.ReaderAt, size int64, visit func(length int, hash uint64) bool) error {
	buf := make([]byte, g.longest()+max(readBytes, g.longest()))
	var rest []byte
	for read := int64(0); read < size || len(rest) > 0; {
		if len(rest) < g.longest() && read < size {
			kept := copy(buf, rest)
			rest = buf[:kept+int(min(int64(len(buf)-kept), size-read))]
			if n, err := file.ReadAt(rest[kept:], read); kept+n < len(rest) || ctx.Err() != nil {
				return errors.Join(err, ctx.Err())
			}
			read += int64(len(rest) - kept)
		}
		n := g.cut(rest)
		if !visit(n, xxhash.Sum64(rest[:n])) {
			break
		}
		rest = rest[n:]
	}
	return nil
}
