package delta

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"sort"

	"example.com/flutecast/internal/span"
)

const hashBytes = 8

// MaxOutline is the most bytes that Outline returns.
const MaxOutline = maxChunks * (4 + hashBytes)

// Outline lists the chunks of a new file: for each, its length as a varint and its xxHash64, big-endian.
func Outline(ctx context.Context, file io.ReaderAt, size int64) (outline []byte, err error) {
	count := 0
	err = grainFor(size).split(ctx, file, size, func(length int, hash uint64) bool {
		outline = binary.BigEndian.AppendUint64(binary.AppendUvarint(outline, uint64(length)), hash)
		count++
		return count < maxChunks
	})
	return outline, err
}

// Index knows where the chunks of an old file lie.
type Index struct {
	old           io.ReaderAt
	size, newSize int64
	chunks        []chunk // by hash
}

type chunk struct {
	hash uint64
	at   int64
}

// NewIndex reads an old file, to compare it with a new one of newSize bytes.
func NewIndex(ctx context.Context, old io.ReaderAt, size, newSize int64) (*Index, error) {
	x, g := &Index{old: old, size: size, newSize: newSize}, grainFor(newSize)
	x.chunks = make([]chunk, 0, min(size>>g+1, maxChunks))
	var at int64
	err := g.split(ctx, old, size, func(length int, hash uint64) bool {
		if n := len(x.chunks); n == 0 || x.chunks[n-1].hash != hash {
			x.chunks = append(x.chunks, chunk{hash, at})
		}
		at += int64(length)
		return len(x.chunks) < maxChunks
	})
	slices.SortFunc(x.chunks, func(a, b chunk) int { return cmp.Compare(a.hash, b.hash) })
	return x, err
}

// Draft is a new file, as far as an old one has its bytes.
type Draft struct {
	Known span.Set

	old    io.ReaderAt
	pieces []piece
}

// piece is a span of the new file, and how much later it lies in the old one.
type piece struct {
	span.Span
	shift int64
}

var errOutline = errors.New("not a well-formed outline of the file")

// Match looks for the chunks of an outline.
func (x *Index) Match(outline []byte) (*Draft, error) {
	d := &Draft{old: x.old}
	for at := int64(0); len(outline) > 0; {
		length, n := binary.Uvarint(outline)
		if n <= 0 || len(outline) < n+hashBytes || length == 0 || length > uint64(x.newSize-at) {
			return nil, errOutline
		}
		hash, end := binary.BigEndian.Uint64(outline[n:]), at+int64(length)
		i, found := slices.BinarySearchFunc(x.chunks, hash, func(c chunk, hash uint64) int { return cmp.Compare(c.hash, hash) })
		if found && int64(length) <= x.size-x.chunks[i].at {
			d.add(piece{span.Span{From: at, To: end}, x.chunks[i].at - at})
		}
		outline, at = outline[n+hashBytes:], end
	}
	return d, nil
}

func (d *Draft) add(p piece) {
	d.Known = d.Known.Add(p.From, p.To)
	if last := len(d.pieces) - 1; last >= 0 && d.pieces[last].To == p.From && d.pieces[last].shift == p.shift {
		d.pieces[last].To = p.To
	} else {
		d.pieces = append(d.pieces, p)
	}
}

var errUnknown = errors.New("the old file does not have those bytes")

// ReadAt reads bytes of the new file that are Known.
func (d *Draft) ReadAt(b []byte, at int64) (done int, err error) {
	pieces := d.pieces[sort.Search(len(d.pieces), func(i int) bool { return d.pieces[i].To > at }):]
	for ; done < len(b); pieces = pieces[1:] {
		if len(pieces) == 0 || pieces[0].From > at {
			return done, errUnknown
		}
		part := b[done:][:min(int64(len(b)-done), pieces[0].To-at)]
		n, err := d.old.ReadAt(part, at+pieces[0].shift)
		if done, at = done+n, at+int64(n); n < len(part) {
			return done, err
		}
	}
	return done, nil
}
