package assemble

import (
	"errors"
	"slices"

	"example.com/flutecast/fec"
)

// workspace is the scratch memory of one decode.
type workspace struct {
	moved     []byte // the symbols that lay in others' slots
	movedFrom []int
	missing   []int
	esis      []int
	repair    [][]byte
	ordered   []byte
}

// finish decodes and commits a block whose slots are full, if its symbols allow.
func (b *block) finish() error {
	a := b.Assembly
	known := a.dialect()
	if err := b.complete(); err != nil {
		return err
	}
	if known == 0 && a.dialect() != 0 {
		if err := a.Retry(); err != nil {
			return err
		}
	}
	return a.catchUp()
}

func (b *block) complete() error {
	if len(b.strays) == 0 && b.oti.SubBlocks <= 1 {
		return b.commit(b.buf)
	}
	data, err := b.load()
	if err != nil {
		return err
	}
	if b.buf == nil {
		defer b.pool.release(data)
	}
	w := b.arrange(data)
	switch err = b.decode(data, w); {
	case err == nil:
		b.Recovered += int64(len(w.missing))
		return b.commit(data)
	case errors.Is(err, errAmbiguous):
		if b.ambiguous == nil {
			b.ambiguous = map[int]struct{}{}
		}
		b.ambiguous[b.sbn] = struct{}{}
	case !errors.Is(err, fec.ErrNeedMore):
		return b.forget() // the symbols contradict each other
	}
	if len(b.extraESIs) >= maxExtras {
		return b.forget()
	}
	b.restore(data, w)
	return nil
}

// load returns the block's slots: its own buffer, or one to be released.
func (b *block) load() ([]byte, error) {
	if b.buf != nil {
		return b.buf, nil
	}
	data := b.pool.buffer(len(b.slots)*b.oti.SymbolLength, true)
	if err := b.store.readData(data, b.offset); err != nil {
		b.pool.release(data)
		return nil, err
	}
	return data, nil
}

// arrange puts each source symbol in its own slot, and sets the repair symbols aside.
func (b *block) arrange(data []byte) *workspace {
	w, e := &b.pool.work, b.oti.SymbolLength
	w.moved = slices.Grow(w.moved[:0], (len(b.strays)-len(b.extraESIs))*e)
	w.movedFrom, w.missing, w.esis, w.repair = w.movedFrom[:0], w.missing[:0], w.esis[:0], w.repair[:0]
	for i, slot := range b.slots {
		if slot != uint32(i)+1 {
			w.moved, w.movedFrom = append(w.moved, data[i*e:][:e]...), append(w.movedFrom, i)
			if !b.has(i) {
				w.missing = append(w.missing, i)
			}
		}
	}
	place := func(esi int, symbol []byte) {
		if esi < len(b.slots) {
			copy(data[esi*e:], symbol)
		} else {
			w.esis, w.repair = append(w.esis, esi), append(w.repair, symbol)
		}
	}
	for n, i := range w.movedFrom {
		place(int(b.slots[i]-1), w.moved[n*e:][:e])
	}
	for n, esi := range b.extraESIs {
		place(esi, b.extras[n*e:][:e])
	}
	return w
}

// restore undoes arrange, and whatever a decoder wrote.
func (b *block) restore(data []byte, w *workspace) {
	e := b.oti.SymbolLength
	for n, i := range w.movedFrom {
		copy(data[i*e:], w.moved[n*e:][:e])
	}
}

func (b *block) decode(data []byte, w *workspace) error {
	if len(w.missing) > 0 && b.dialect() == 0 {
		return b.decodeUnknown(data, w)
	}
	return b.decodeAs(b.dialect(), data, w)
}

func (b *block) decodeAs(dialect fec.Dialect, data []byte, w *workspace) error {
	oti := b.oti
	oti.Dialect = dialect
	return b.pool.decoder.Decode(oti, data, w.missing, w.esis, w.repair)
}
