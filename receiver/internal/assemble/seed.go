package assemble

import "example.com/flutecast/internal/span"

// Sparse has the object's pages of zeros land as holes. Call it before the first symbol.
func (a *Assembly) Sparse() { a.store.length = a.oti.TransferLength }

// Seed is Put for source symbols that did not come from the network. It needs an object without sub-blocks.
func (a *Assembly) Seed(sbn, esi int, data []byte) (fresh int, err error) {
	b, err := a.block(sbn)
	if b == nil {
		return 0, err
	}
	// On disk, each symbol would be a write of its own, and zeros would not fill whole pages.
	if b.buf == nil {
		if buf := a.pool.buffer(len(b.slots)*a.oti.SymbolLength, false); buf != nil {
			if err := a.store.readData(buf, b.offset); err != nil {
				a.pool.release(buf)
				return 0, err
			}
			a.pool.spilled.Remove(b.element)
			a.pool.tableBytes -= b.tableCost()
			b.buf, b.since, b.element = buf, a.pool.now, a.pool.buffered.PushBack(b)
		}
	}
	return a.Put(sbn, esi, data)
}

// Lacking returns the bytes whose symbols would finish the object, and a few more if they are over so many spans.
func (a *Assembly) Lacking(most int) (lacking span.Set, err error) {
	e := int64(a.oti.SymbolLength)
	for sbn := range a.part.Blocks() {
		switch state := a.states.get(sbn); {
		case state == whole:
		case state == untouched && a.active[sbn] == nil:
			lacking = lacking.Add(a.offsetOf(sbn), a.offsetOf(sbn+1))
		default:
			b, err := a.block(sbn)
			if err != nil {
				return nil, err
			}
			for _, esi := range b.wanted() {
				from := b.offset + int64(esi)*e
				lacking = lacking.Add(from, min(from+e, a.oti.TransferLength))
			}
			a.pool.trimTables()
		}
		if len(lacking) > 2*most {
			lacking = lacking.Coarsen(most)
		}
	}
	return lacking.Coarsen(most), nil
}
