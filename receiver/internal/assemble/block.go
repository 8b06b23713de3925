package assemble

import (
	"container/list"
	"encoding/binary"
	"slices"
	"time"
)

// maxExtras bounds the symbols kept beyond K. Raptor needs this many less than once in a billion blocks.
const maxExtras = 48

// block is an unfinished source block, with a slot for each source symbol.
type block struct {
	*Assembly
	sbn    int
	offset int64
	slots  []uint32 // ESI+1 of the symbol in each
	count  int      // slots in use
	hole   int      // no slot before this one is free

	// The symbols that lie in a slot not their own, or in extras.
	strays    map[uint32]struct{}
	extras    []byte
	extraESIs []int

	buf     []byte // nil once spilled
	since   time.Time
	dirty   bool // the map file lacks some of slots
	element *list.Element
}

// block returns an unfinished block in memory, or nil if it is whole.
func (a *Assembly) block(sbn int) (*block, error) {
	if b := a.active[sbn]; b != nil {
		return b, nil
	}
	state := a.states.get(sbn)
	if state == whole {
		return nil, nil
	}
	p, k := a.pool, a.part.K(sbn)
	var b *block
	if n := len(p.spare); n > 0 {
		b, p.spare = p.spare[n-1], p.spare[:n-1]
	} else {
		b = &block{strays: map[uint32]struct{}{}}
	}
	*b = block{
		Assembly: a, sbn: sbn, offset: a.offsetOf(sbn), since: p.now,
		slots: slices.Grow(b.slots[:0], k)[:k], strays: b.strays,
	}
	clear(b.slots)
	if state == partial {
		if err := b.loadTable(); err != nil {
			return nil, err
		}
	} else {
		b.buf = p.buffer(k*a.oti.SymbolLength, false)
	}
	if a.active == nil {
		a.active = map[int]*block{}
	}
	a.active[sbn] = b
	if b.buf != nil {
		b.element = p.buffered.PushBack(b)
	} else {
		b.enterSpilled()
	}
	return b, nil
}

func (b *block) tableCost() int { return 4*len(b.slots) + 512 }

func (b *block) enterSpilled() {
	b.element = b.pool.spilled.PushBack(b)
	b.pool.tableBytes += b.tableCost()
}

// drop takes the block out of memory, unsaved.
func (b *block) drop() {
	p := b.pool
	if b.buf != nil {
		p.buffered.Remove(b.element)
		p.release(b.buf)
	} else {
		p.spilled.Remove(b.element)
		p.tableBytes -= b.tableCost()
	}
	delete(b.active, b.sbn)
	clear(b.strays)
	*b = block{slots: b.slots, strays: b.strays}
	if len(p.spare) < 32 {
		p.spare = append(p.spare, b)
	}
}

// forget drops the block and all that it had, on disk too.
func (b *block) forget() error {
	a, sbn := b.Assembly, b.sbn
	a.held -= int64(b.count)
	delete(a.ambiguous, sbn)
	b.drop()
	if a.states.get(sbn) == untouched {
		return nil
	}
	return a.setState(sbn, untouched)
}

func (b *block) has(esi int) bool {
	if esi < len(b.slots) && b.slots[esi] == uint32(esi)+1 {
		return true
	}
	if len(b.strays) == 0 {
		return false
	}
	_, stray := b.strays[uint32(esi)]
	return stray
}

// put stores a symbol that the block lacks. It may be short of its padding.
func (b *block) put(esi int, symbol []byte) error {
	e, slot := b.oti.SymbolLength, esi
	if esi >= len(b.slots) || b.slots[esi] != 0 {
		b.strays[uint32(esi)] = struct{}{}
		if b.count == len(b.slots) {
			b.extras = append(append(b.extras, symbol...), make([]byte, e-len(symbol))...)
			b.extraESIs = append(b.extraESIs, esi)
			return nil
		}
		for b.slots[b.hole] != 0 {
			b.hole++
		}
		slot = b.hole
	}
	if b.buf != nil {
		to := b.buf[slot*e:][:e]
		if n := copy(to, symbol); n < e {
			clear(to[n:])
		}
	} else {
		if len(symbol) < e {
			symbol = append(slices.Clip(symbol), make([]byte, e-len(symbol))...)
		}
		if err := b.store.writeData(symbol, b.offset+int64(slot*e)); err != nil {
			delete(b.strays, uint32(esi))
			return err
		}
	}
	b.slots[slot], b.dirty = uint32(esi)+1, true
	b.count++
	b.held++
	return nil
}

// spill moves the block's symbols to disk. If that fails they are lost, and the
// assembly's next Put gives the error.
func (b *block) spill() {
	a, p := b.Assembly, b.pool
	if err := b.writeSlots(); err != nil {
		a.err = err
		_ = b.forget() // it has nothing on disk yet
		return
	}
	p.buffered.Remove(b.element)
	p.release(b.buf)
	b.buf = nil
	b.enterSpilled()
	b.saveTable()
}

// writeSlots writes runs of used slots, across gaps that cost less than another call.
func (b *block) writeSlots() error {
	const smallGap = 32 << 10
	e := b.oti.SymbolLength
	for from := 0; from < len(b.slots); from++ {
		if b.slots[from] == 0 {
			continue
		}
		last := from
		for i := from + 1; i < len(b.slots) && (i-last-1)*e <= smallGap; i++ {
			if b.slots[i] != 0 {
				last = i
			}
		}
		if err := b.store.writeData(b.buf[from*e:(last+1)*e], b.offset+int64(from*e)); err != nil {
			return err
		}
		from = last
	}
	return nil
}

func (b *block) tableOffset() int64 { return int64(b.part.Blocks()) + 4*b.part.First(b.sbn) }

func (b *block) saveTable() {
	if !b.dirty {
		return
	}
	p := b.pool
	p.table = p.table[:0]
	for _, slot := range b.slots {
		p.table = binary.LittleEndian.AppendUint32(p.table, slot)
	}
	err := b.store.writeMap(p.table, b.tableOffset())
	if err == nil && b.states.get(b.sbn) != partial {
		err = b.setState(b.sbn, partial)
	}
	if b.dirty = false; err != nil {
		b.err = err
	}
}

func (b *block) loadTable() error {
	p := b.pool
	p.table = slices.Grow(p.table[:0], 4*len(b.slots))[:4*len(b.slots)]
	if err := b.store.readMap(p.table, b.tableOffset()); err != nil {
		return err
	}
	for i := range b.slots {
		slot := binary.LittleEndian.Uint32(p.table[4*i:])
		if slot == 0 || int64(slot-1) > int64(b.oti.MaxESI()) || b.has(int(slot-1)) {
			continue
		}
		if b.slots[i] = slot; slot != uint32(i)+1 {
			b.strays[slot-1] = struct{}{}
		}
		b.count++
	}
	return nil
}

// states is a state for each block. It takes memory only near blocks that were seen.
type states map[int]*[statePage]blockState

const statePage = 256

func (s states) get(sbn int) blockState {
	if page := s[sbn/statePage]; page != nil {
		return page[sbn%statePage]
	}
	return untouched
}

func (s *states) set(sbn int, state blockState) {
	if *s == nil {
		*s = states{}
	}
	page := (*s)[sbn/statePage]
	if page == nil {
		page = new([statePage]blockState)
		(*s)[sbn/statePage] = page
	}
	page[sbn%statePage] = state
}
