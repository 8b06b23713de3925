// Package stream holds what the two ends of a stream agree on: how it is cut into
// pieces, and how a receiver tells its progress. See docs/streams.md.
//
// Each piece is a FLUTE file with its own digest and signature. Those cover the
// stream's ID, the piece's number and the mark of the end, so nothing can be
// reordered, left out, cut short or taken from another stream.
package stream

import (
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// Limits of the format.
const (
	// MaxPiece bounds a piece, before and after compression and encryption.
	MaxPiece = fullPiece + 256<<10
	// WindowBytes and WindowPieces bound the pieces that a sender holds, and so is ahead of a receiver.
	WindowBytes  = 25 << 20
	WindowPieces = 256

	fullPiece = 4<<20 - 4096
	maxSpan   = 256 << 20 // bytes of the stream in one piece, with its zeros
	maxText   = 8 << 10
)

// The folder in this location is one that every Flutecast refuses to store files in.
const prefix = "file:///.flutecast/stream/"

const (
	magic       = "FCS1"
	headerBytes = len(magic) + len(ID{}) + 1 + 3*8 + 2
	runBytes    = 8
)

// ID names one stream.
type ID [16]byte

// NewID returns a random ID.
func NewID() (id ID) {
	rand.Read(id[:])
	return id
}

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// Location returns the Content-Location of a piece.
func (id ID) Location(number uint64) string {
	return prefix + id.String() + "/" + strconv.FormatUint(number, 10)
}

// ParseLocation reports whether a Content-Location is that of a piece, and of which.
func ParseLocation(location string) (id ID, number uint64, ok bool) {
	rest, ok := strings.CutPrefix(location, prefix)
	if !ok {
		return id, 0, false
	}
	name, digits, _ := strings.Cut(rest, "/")
	raw, _ := hex.DecodeString(name) // the comparison below finds every fault
	copy(id[:], raw)
	number, _ = strconv.ParseUint(digits, 10, 62)
	return id, number, id.Location(number) == location
}

// Kind says what follows a piece.
type Kind byte

// The kinds of piece.
const (
	More   Kind = iota
	Last        // the stream is whole
	Broken      // the stream has failed, and the piece has no data
)

// Header starts each piece.
type Header struct {
	ID     ID
	Kind   Kind
	Number uint64
	Offset int64  // of its first byte in the stream
	Size   int64  // of the whole stream, or -1 if that is not known
	Text   string // the whole stream's Content-Location; in a Broken piece, the reason
}

// Append adds the header to b. By itself, it is a piece without data.
func (h Header) Append(b []byte) []byte {
	text := h.Text[:min(len(h.Text), maxText)]
	b = append(append(append(b, magic...), h.ID[:]...), byte(h.Kind))
	for _, n := range [...]uint64{h.Number, uint64(h.Offset), uint64(h.Size)} {
		b = binary.BigEndian.AppendUint64(b, n)
	}
	return append(binary.BigEndian.AppendUint16(b, uint16(len(text))), text...)
}

// Piece is a part of a stream.
type Piece struct {
	Header
	Span int64 // bytes of the stream that it holds
	runs []byte
}

var errCut = errors.New("the piece is cut short")

// Parse checks all of a piece, which keeps b.
func Parse(b []byte) (p Piece, err error) {
	if len(b) < headerBytes || string(b[:len(magic)]) != magic {
		return p, errors.New("it is not a piece of a stream, or is one from a later Flutecast")
	}
	b = b[len(magic):]
	b = b[copy(p.ID[:], b):]
	be := binary.BigEndian
	p.Kind, p.Number, p.Offset, p.Size = Kind(b[0]), be.Uint64(b[1:]), int64(be.Uint64(b[9:])), int64(be.Uint64(b[17:]))
	text, b := int(be.Uint16(b[25:])), b[27:]
	if text > min(len(b), maxText) {
		return p, errCut
	}
	p.Text, p.runs = string(b[:text]), b[text:]
	for b = p.runs; len(b) > 0; {
		if len(b) < runBytes || int64(be.Uint32(b[4:])) > int64(len(b)-runBytes) {
			return p, errCut
		}
		data := int(be.Uint32(b[4:]))
		p.Span, b = p.Span+int64(be.Uint32(b))+int64(data), b[runBytes+data:]
	}
	switch {
	case p.Kind > Broken || p.Offset < 0 || p.Size < -1:
		return p, errors.New("the piece's header has a value that cannot be")
	case p.Span > maxSpan:
		return p, fmt.Errorf("the piece stands for %d bytes, over the limit of %d", p.Span, maxSpan)
	}
	return p, nil
}

// Runs yields the content in order: each time a number of zeros, and the data after them.
func (p Piece) Runs(yield func(zeros int64, data []byte) bool) {
	for b := p.runs; len(b) > 0; {
		end := runBytes + int(binary.BigEndian.Uint32(b[4:]))
		if !yield(int64(binary.BigEndian.Uint32(b)), b[runBytes:end]) {
			return
		}
		b = b[end:]
	}
}

// Chain checks that pieces make up one stream. Its zero Offset and Number are the start.
type Chain struct {
	ID     ID
	Number uint64 // of the next piece
	Offset int64
}

// Add parses the next piece. A Broken one is an error, with the sender's reason.
func (c *Chain) Add(b []byte) (Piece, error) {
	p, err := Parse(b)
	switch end := p.Offset + p.Span; {
	case err != nil:
		return p, err
	case p.ID != c.ID:
		return p, errors.New("a piece belongs to another stream")
	case p.Kind == Broken:
		return p, errors.New(BrokeOff(p.Text))
	case p.Number != c.Number || p.Offset != c.Offset:
		return p, fmt.Errorf("piece %d, from byte %d, came in the place of piece %d, from byte %d", p.Number, p.Offset, c.Number, c.Offset)
	case p.Size >= 0 && (end > p.Size || p.Kind == Last && end < p.Size):
		return p, fmt.Errorf("the stream has %d bytes, and not the %d that it announced", end, p.Size)
	}
	c.Number, c.Offset = c.Number+1, c.Offset+p.Span
	return p, nil
}

// BrokeOff words a sender's reason for its receivers.
func BrokeOff(reason string) string { return "the stream broke off at the sender: " + reason }
