package assemble

import (
	"errors"
	"io"
	"maps"
	"slices"

	"github.com/cespare/xxhash/v2"

	"example.com/flutecast/fec"
)

// Nothing standard says which Reed-Solomon dialect a sender uses, and the wrong
// one decodes without an error to wrong bytes. So a block waits until a spare
// symbol or the file's digest has told.

var (
	errAmbiguous     = errors.New("the Reed-Solomon dialects give different blocks")
	errContradiction = errors.New("the symbols fit no Reed-Solomon dialect")
)

// dialect returns 0 only for Reed-Solomon of a dialect that is not known yet.
func (a *Assembly) dialect() fec.Dialect {
	switch {
	case a.oti.ID != fec.ReedSolomon && a.oti.ID != fec.SmallBlock:
		return fec.Rizzo
	case a.oti.Dialect != 0:
		return a.oti.Dialect
	}
	return *a.Dialect
}

// decodeUnknown succeeds if all the dialects that the symbols allow give the same block.
func (b *block) decodeUnknown(data []byte, w *workspace) error {
	possible := b.pool.decoder.Dialects(b.oti, data, w.missing, w.esis, w.repair)
	switch len(possible) {
	case 0:
		return errContradiction
	case 1:
		*b.Dialect = possible[0]
	}
	var first uint64
	for i, dialect := range possible {
		if err := b.decodeAs(dialect, data, w); err != nil {
			return err
		}
		sum := xxhash.Sum64(data)
		if i > 0 && sum != first {
			return errAmbiguous
		}
		first = sum
	}
	return nil
}

// learnDialect checks a repair symbol against a block that is already whole.
func (a *Assembly) learnDialect(sbn, esi int, symbol []byte) error {
	e, from := a.oti.SymbolLength, a.offsetOf(sbn)
	if len(symbol) < e || !a.store.exists {
		return nil
	}
	data := a.pool.buffer(a.part.K(sbn)*e, true)
	defer a.pool.release(data)
	size := a.offsetOf(sbn+1) - from
	clear(data[size:])
	if err := a.store.readData(data[:size], from); err != nil {
		return err
	}
	if possible := a.pool.decoder.Dialects(a.oti, data, nil, []int{esi}, [][]byte{symbol[:e]}); len(possible) == 1 {
		*a.Dialect = possible[0]
	}
	return a.Retry()
}

// Retry decodes the blocks that waited for the dialect, if it is known by now.
func (a *Assembly) Retry() error {
	if len(a.ambiguous) == 0 || a.dialect() == 0 {
		return nil
	}
	for _, sbn := range slices.Sorted(maps.Keys(a.ambiguous)) {
		delete(a.ambiguous, sbn)
		b, err := a.block(sbn)
		if err == nil && b != nil && b.count == len(b.slots) {
			err = b.complete()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Settle decodes the object in a dialect, without taking it for the session's.
func (a *Assembly) Settle(dialect fec.Dialect) error {
	a.Dialect = &dialect
	return a.Retry()
}

// Ambiguous reports whether the object lacks only the dialect.
func (a *Assembly) Ambiguous() bool {
	return len(a.ambiguous) > 0 && a.done+len(a.ambiguous) == a.part.Blocks()
}

// Trial reads an Ambiguous object as a dialect would have it, and changes nothing.
func (a *Assembly) Trial(dialect fec.Dialect) io.Reader {
	return &trial{Assembly: a, as: dialect}
}

type trial struct {
	*Assembly
	as        fec.Dialect
	next      int
	buf, rest []byte
}

func (t *trial) Read(p []byte) (int, error) {
	if len(t.rest) == 0 {
		if t.next == t.part.Blocks() {
			return 0, io.EOF
		}
		if err := t.readBlock(t.next); err != nil {
			return 0, err
		}
		t.next++
	}
	n := copy(p, t.rest)
	t.rest = t.rest[n:]
	return n, nil
}

func (t *trial) readBlock(sbn int) error {
	size := t.part.K(sbn) * t.oti.SymbolLength
	t.buf = slices.Grow(t.buf[:0], size)[:size]
	t.rest = t.buf[:t.offsetOf(sbn+1)-t.offsetOf(sbn)]
	b, err := t.block(sbn)
	switch {
	case err != nil:
	case b != nil && b.buf != nil:
		copy(t.buf, b.buf)
	default:
		err = t.store.readData(t.buf, t.offsetOf(sbn))
	}
	if err != nil || b == nil {
		return err
	}
	defer t.pool.trimTables()
	return b.decodeAs(t.as, t.buf, b.arrange(t.buf))
}
