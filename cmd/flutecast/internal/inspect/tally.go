package inspect

import (
	"fmt"

	"example.com/flutecast/fec"
)

// tally counts a file's distinct symbols, in memory that follows the packets
// seen and not the size declared.
type tally struct {
	file     *File
	oti      fec.OTI
	layout   fec.Partition
	seen     map[[2]int]uint64 // a bit for each ESI, by SBN and ESI/64
	held     map[int]int       // by SBN
	released bool
}

func newTally(file *File, oti fec.OTI) *tally {
	t := &tally{file: file, oti: oti, layout: oti.Partition()}
	file.Code, file.SymbolLength, file.Blocks, file.Symbols = oti.ID.String(), oti.SymbolLength, t.layout.Blocks(), t.layout.Symbols()
	return t
}

func (t *tally) Symbols(sbn, esi int, data []byte) {
	if t.seen == nil {
		t.seen, t.held = map[[2]int]uint64{}, map[int]int{}
	}
	for end := esi + 1 + (len(data)-1)/t.oti.SymbolLength; esi < end; esi++ {
		word, bit := [2]int{sbn, esi / 64}, uint64(1)<<(esi%64)
		if t.seen[word]&bit != 0 {
			t.file.Repeats++
			continue
		}
		t.seen[word] |= bit
		if t.held[sbn]++; esi < t.layout.K(sbn) {
			t.file.SourceSeen++
		} else {
			t.file.RepairSeen++
		}
	}
}

func (t *tally) Ended()   {}
func (t *tally) Release() { t.released = true }

func (t *tally) judge() {
	f := t.file
	if f.Symbols > 0 {
		f.Loss = 1 - float64(f.SourceSeen)/float64(f.Symbols)
	}
	lacking := f.Symbols
	f.ShortBlocks = f.Blocks
	for sbn, held := range t.held {
		k := t.layout.K(sbn)
		if lacking -= int64(min(held, k)); held >= k {
			f.ShortBlocks--
		}
	}
	if f.Status = Complete; f.ShortBlocks == 0 {
		return
	}
	first := 0
	for t.held[first] >= t.layout.K(first) {
		first++
	}
	f.Status, f.Reason = Incomplete, "an FDT describes it, but none of its packets are in the capture"
	if len(t.held) > 0 {
		f.Reason = fmt.Sprintf("%d of %d blocks are short, by %d symbols in all; block %d has %d of the %d that it needs",
			f.ShortBlocks, f.Blocks, lacking, first, t.held[first], t.layout.K(first))
		if t.oti.ID == fec.NoCode {
			f.Reason += ", and No-Code has no repair symbols"
		}
	}
	if t.released {
		f.Reason += "; its description expired or was replaced"
	}
}
