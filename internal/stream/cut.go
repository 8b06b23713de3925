package stream

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"time"

	"example.com/flutecast/internal/sparse"
)

const (
	readBytes = 1 << 20
	readAhead = 3
	// Zeros are looked for in pages, so that they can land as holes.
	page = 4096
	// holdFor is how long a byte waits for its piece to fill.
	holdFor = 100 * time.Millisecond
)

// Cutter cuts what a reader gives into pieces.
type Cutter struct {
	next  Header
	reads chan read
	free  chan []byte
	last  read // what is left of it
	piece []byte
	run   int // where the last run of piece starts, or 0
	span  int64
}

type read struct {
	buf, data []byte
	err       error
}

// NewCutter reads from r until ctx ends. A read cannot be interrupted, so one that is
// waiting then is left behind. size is -1 if it is not known.
func NewCutter(ctx context.Context, r io.Reader, id ID, location string, size int64) *Cutter {
	c := &Cutter{
		next: Header{ID: id, Size: size, Text: location}, piece: make([]byte, 0, MaxPiece),
		reads: make(chan read, readAhead), free: make(chan []byte, readAhead),
	}
	for range readAhead {
		c.free <- make([]byte, readBytes)
	}
	go func() {
		for got := (read{}); got.err == nil; {
			select {
			case got.buf = <-c.free:
			case <-ctx.Done():
				return
			}
			var n int
			n, got.err = r.Read(got.buf)
			got.data = got.buf[:n]
			c.reads <- got
		}
	}()
	return c
}

// Next waits for a piece, which is valid until the next call. It must not be called after the Last one.
func (c *Cutter) Next(ctx context.Context) (Piece, []byte, error) {
	h := c.next
	c.piece, c.run, c.span = h.Append(c.piece[:0]), 0, 0
	start := len(c.piece)
	var due <-chan time.Time
	for c.take(); len(c.last.data) == 0; c.take() {
		if errors.Is(c.last.err, io.EOF) {
			h.Kind = Last
			h.Append(c.piece[:0])
			break
		} else if c.last.err != nil {
			return Piece{}, nil, c.last.err
		}
		if due == nil && c.span > 0 {
			due = time.After(holdFor)
		}
		if !c.await(ctx, due) {
			break
		}
	}
	c.next.Number, c.next.Offset = h.Number+1, h.Offset+c.span
	return Piece{h, c.span, c.piece[start:]}, c.piece, ctx.Err()
}

// await reports whether more was read.
func (c *Cutter) await(ctx context.Context, due <-chan time.Time) bool {
	if c.last.buf != nil {
		c.free <- c.last.buf
		c.last.buf = nil
	}
	select {
	case c.last = <-c.reads:
		return true
	case <-due:
	case <-ctx.Done():
	}
	return false
}

// take moves what was read into the piece, while that has room.
func (c *Cutter) take() {
	be := binary.BigEndian
	for len(c.last.data) > 0 && len(c.piece) < fullPiece && c.span <= maxSpan-page {
		n := min(page-int((c.next.Offset+c.span)%page), len(c.last.data))
		part := c.last.data[:n]
		c.last.data, c.span = c.last.data[n:], c.span+int64(n)
		zero := n > 4*runBytes && sparse.Zero(part)
		if c.run == 0 || zero && len(c.piece) > c.run+runBytes {
			c.run, c.piece = len(c.piece), be.AppendUint64(c.piece, 0)
		}
		count := c.piece[c.run:]
		if !zero {
			c.piece = append(c.piece, part...)
			count = c.piece[c.run+4:]
		}
		be.PutUint32(count, be.Uint32(count)+uint32(n))
	}
}
