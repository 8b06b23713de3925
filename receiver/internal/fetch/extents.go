package fetch

import (
	"errors"
	"io"
	"iter"
	"sort"
)

// extent is the bytes of the object that make one slice of a run.
type extent struct {
	offset, length int64 // clipped to the object, so the length may be 0
	sbn            int
	run            *run
	slice          int // which sub-block
	at, size       int // in the run's buffer, with padding
}

// extents yields the pending extents that start at or after an offset, in file order.
func (j *job) extents(from int64) iter.Seq[extent] {
	return func(yield func(extent) bool) {
		symbolSize, end := int64(j.oti.SymbolLength), j.oti.TransferLength
		sbn, _ := j.layout.Locate(from / symbolSize)
		first, _ := j.blockAt(sbn)
		for _, b := range j.blocks[first:] {
			start, slice, before := j.layout.First(b.sbn)*symbolSize, 0, 0
			for offset, size := range j.oti.Slices(j.layout.K(b.sbn), 0) {
				place := func(r *run) int64 { return min(start+int64(offset)+int64(r.esi)*int64(size), end) }
				for i := sort.Search(len(b.runs), func(i int) bool { return place(&b.runs[i]) >= from }); i < len(b.runs); i++ {
					r := &b.runs[i]
					if r.count == 0 || r.slices > slice {
						continue
					}
					e := extent{offset: place(r), sbn: b.sbn, run: r, slice: slice, at: before * r.count, size: size * r.count}
					if e.length = min(int64(e.size), end-e.offset); !yield(e) {
						return
					}
				}
				slice, before = slice+1, before+size
			}
		}
	}
}

// absorb reads what is pending of the object's bytes from offset to end. It
// reports whether there was any.
func (j *job) absorb(r io.Reader, offset, end int64) (progress bool, err error) {
	for e := range j.extents(offset) {
		if e.offset >= end {
			break
		}
		if e.length == 0 || e.offset+e.length > end || e.slice != e.run.slices {
			continue // it will be asked for again
		}
		if _, err := io.CopyN(io.Discard, r, e.offset-offset); err != nil {
			return progress, cutShort(err)
		}
		if err := j.fill(e, r); err != nil {
			return progress, err
		}
		offset, progress = e.offset+e.length, true
	}
	return progress, nil
}

func cutShort(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

// fill reads one extent, and delivers its run if that is now whole.
func (j *job) fill(e extent, from io.Reader) error {
	r := e.run
	size := r.count * j.oti.SymbolLength
	symbols := j.scratch(size)
	into := symbols
	if e.size < size {
		if r.staged == nil {
			// In file order only one block is incomplete at a time.
			if j.staged += int64(size); j.staged > 2*int64(j.layout.K(0))*int64(j.oti.SymbolLength) {
				return errors.New("the ranges come too far out of order")
			}
			r.staged = make([]byte, size)
		}
		into = r.staged[e.at:][:e.size]
	}
	if _, err := io.ReadFull(from, into[:e.length]); err != nil {
		return cutShort(err)
	}
	clear(into[e.length:])
	if r.slices++; r.staged != nil {
		if e.at+e.size < size && !j.restIsPadding(e) {
			return nil
		}
		j.oti.ToSymbols(symbols, r.staged) // the run is laid out like a small block
		j.staged -= int64(size)
	}
	j.left -= int64(r.count)
	*r = run{esi: r.esi}
	return j.deliver(e.sbn, r.esi, symbols)
}

// restIsPadding reports whether a run's later slices lie past the object's end.
func (j *job) restIsPadding(e extent) bool {
	if e.sbn != j.layout.Blocks()-1 {
		return false
	}
	start, slice := j.layout.First(e.sbn)*int64(j.oti.SymbolLength), 0
	for offset := range j.oti.Slices(j.layout.K(e.sbn), e.run.esi) {
		if slice++; slice > e.slice+1 {
			return start+int64(offset) >= j.oti.TransferLength
		}
	}
	return true
}

// dropStaged forgets the partial runs, so that no symbol comes from two servers.
func (j *job) dropStaged() {
	for _, b := range j.blocks {
		for i := range b.runs {
			b.runs[i].slices, b.runs[i].staged = 0, nil
		}
	}
	j.staged = 0
}
