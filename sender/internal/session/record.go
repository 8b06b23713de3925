package session

import (
	"encoding/binary"
	"errors"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
)

// record is all that the repair of a sent file needs.
type record struct {
	file    flute.File
	version version
}

// source describes the file as one whose only round is over.
func (r *record) source(repairSent int) flute.Source {
	return flute.Source{File: r.file, Plan: fec.Plan{OTI: r.file.OTI}, Open: r.version.open, RoundsDone: 1, RepairSent: repairSent}
}

func (r *record) appendTo(b []byte) []byte {
	c := codec{b: b}
	r.code(&c)
	return c.b
}

var errRecord = errors.New("a record of a sent file is damaged")

func parseRecord(b []byte) (*record, error) {
	r, c := new(record), codec{b: b, reading: true}
	if r.code(&c); c.damaged || len(c.b) > 0 {
		return nil, errRecord
	}
	return r, nil
}

// code writes or reads the fields. Only this process ever sees the bytes, and a
// general encoding would cost more than sending a small file does.
func (r *record) code(c *codec) {
	f, oti := &r.file, &r.file.OTI
	var alternate string
	if len(f.Alternates[0]) > 0 {
		alternate = f.Alternates[0][0]
	}
	texts(c, &f.Location, &f.ContentType, &f.ContentEncoding, &f.ETag, &f.Encryption, &f.Metadata, &f.Stamp, &alternate, &r.version.path)
	texts(c, &f.MD5, &f.XXH64, &f.SHA256, &f.Signature, &f.Inline)
	numbers(c, &f.TOI)
	numbers(c, &f.ContentLength, &oti.TransferLength, &r.version.size)
	numbers(c, &oti.SymbolLength, &oti.MaxBlockLength, &oti.MaxSymbols, &oti.Blocks, &oti.SubBlocks, &oti.Alignment)
	numbers(c, &oti.ID)
	numbers(c, &oti.Dialect)
	times(c, &f.SignedAt, &r.version.modTime)
	if c.reading && alternate != "" {
		f.Alternates[0] = []string{alternate}
	}
}

type codec struct {
	b                []byte
	reading, damaged bool
}

func numbers[T ~uint8 | ~int | ~int64 | ~uint64](c *codec, fields ...*T) {
	for _, field := range fields {
		if !c.reading {
			c.b = binary.AppendVarint(c.b, int64(*field))
			continue
		}
		v, n := binary.Varint(c.b)
		*field, c.b, c.damaged = T(v), c.b[max(n, 0):], c.damaged || n <= 0
	}
}

func texts[T string | []byte](c *codec, fields ...*T) {
	for _, field := range fields {
		n := len(*field)
		switch numbers(c, &n); {
		case !c.reading:
			c.b = append(c.b, *field...)
		case n < 0 || n > len(c.b):
			c.damaged = true
		case n > 0:
			*field, c.b = T(c.b[:n:n]), c.b[n:]
		}
	}
}

func times(c *codec, fields ...*time.Time) {
	for _, field := range fields {
		seconds, nanos := field.Unix(), int64(field.Nanosecond())
		if numbers(c, &seconds, &nanos); c.reading {
			*field = time.Unix(seconds, nanos).UTC()
		}
	}
}
