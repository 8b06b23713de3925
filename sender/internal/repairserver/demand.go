package repairserver

import (
	"maps"
	"math"
	"slices"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
)

const (
	// MaxLoss is the loss above which a receiver is sent to unicast at once.
	MaxLoss = 0.75
	// A multicast symbol is sent if it is expected to be of use this many times.
	// It is a little under 1, so that a lone neediest receiver on a fair link is
	// spared a download.
	worthSending = 0.8
)

// want is what one receiver needs of a block.
type want struct {
	symbols int32   // to send, so that enough arrive
	arrival float32 // 1 - loss
}

type blockDemand struct {
	neediest  [4]want // in falling order; four at MaxLoss reach worthSending
	askers    int32
	lastAsker int32
	excess    int64   // symbols that the askers would still lack after every repair symbol
	esis      []uint8 // No-Code: askers of each symbol, up to 2
}

// Demand adds up what the receivers lack of one file. It has no clock and no
// lock, and its size depends on the file alone.
type Demand struct {
	oti    fec.OTI
	blocks map[int]*blockDemand
}

// NewDemand starts with nothing asked.
func NewDemand(oti fec.OTI) *Demand { return &Demand{oti, map[int]*blockDemand{}} }

// cost bounds the steps that Add takes.
func cost(oti fec.OTI, terms []repair.Term) int64 {
	blocks := oti.Partition()
	perBlock, steps := int64(1), int64(0)
	if oti.ID == fec.NoCode {
		perBlock += int64(blocks.K(0)) / 16
	}
	for _, t := range terms {
		steps += int64(max(min(t.Blocks.Last+1, blocks.Blocks())-t.Blocks.First, 1)) * perBlock
	}
	return steps
}

// Add records one receiver's needs, and returns how many symbols they come to.
// Askers are numbered from 1, and loss is at most MaxLoss.
func (d *Demand) Add(asker int, loss float64, terms []repair.Term) (symbols int64) {
	blocks := d.oti.Partition()
	for _, t := range terms {
		for sbn := t.Blocks.First; sbn <= min(t.Blocks.Last, blocks.Blocks()-1); sbn++ {
			b := d.blocks[sbn]
			if b == nil {
				b = new(blockDemand)
				d.blocks[sbn] = b
			}
			if b.lastAsker == int32(asker) {
				continue
			}
			b.lastAsker = int32(asker)
			k := blocks.K(sbn)
			n := b.count(t, k, d.oti.RepairSymbols(k) == 0)
			b.add(n, loss, d.oti.RepairSymbols(k))
			symbols += int64(n)
		}
	}
	return symbols
}

// count returns the size of a term, and with byESI notes which symbols it names.
func (b *blockDemand) count(t repair.Term, k int, byESI bool) int {
	if t.Count > 0 {
		return min(t.Count, k)
	}
	if t.ESIs == nil {
		t.ESIs = []repair.Range{{First: 0, Last: k - 1}}
	}
	if byESI && b.esis == nil {
		b.esis = make([]uint8, k)
	}
	n, next := 0, 0
	for _, r := range t.ESIs {
		first, end := max(r.First, next), min(r.Last+1, k)
		for esi := first; byESI && esi < end; esi++ {
			b.esis[esi] = min(b.esis[esi]+1, 2)
		}
		n, next = n+max(end-first, 0), max(next, end)
	}
	return n
}

func (b *blockDemand) add(n int, loss float64, room int) {
	if n == 0 {
		return
	}
	b.askers++
	b.excess += int64(max(float64(n)-float64(room)*(1-loss), 0))
	// The mean, and half a standard deviation more: most askers then finish, and
	// the rest lack a symbol or two.
	arrival := 1 - loss
	w := want{int32(math.Ceil((float64(n)+0.5*math.Sqrt(float64(n)*loss))/arrival - 0.25)), float32(arrival)}
	for i, other := range b.neediest {
		if w.symbols > other.symbols {
			b.neediest[i], w = w, other
		}
	}
}

// symbols sizes the repair for the neediest, unless that receiver is far from
// all others or loses so much that unicast serves it more cheaply.
func (b *blockDemand) symbols() int {
	if b.askers < 2 {
		return 0
	}
	use := float32(0)
	for _, w := range b.neediest {
		if use += w.arrival; use >= worthSending {
			return int(min(w.symbols, 2*b.neediest[1].symbols+4))
		}
	}
	return 0
}

// Plan returns what to multicast, in at most budget symbols, and how many that is.
func (d *Demand) Plan(budget int64) (needs []flute.Need, symbols int64) {
	blocks := d.oti.Partition()
	for _, sbn := range slices.Sorted(maps.Keys(d.blocks)) {
		b := d.blocks[sbn]
		need := flute.Need{SBN: sbn, Count: min(b.symbols(), d.oti.RepairSymbols(blocks.K(sbn)))}
		for esi, askers := range b.esis {
			if askers > 1 {
				need.ESIs = append(need.ESIs, esi)
			}
		}
		if n := int64(need.Count + len(need.ESIs)); n > 0 && symbols+n <= budget {
			needs, symbols = append(needs, need), symbols+n
		}
	}
	// Reed-Solomon has few repair symbols. Where they fall far short, what is left
	// of the budget sends the source symbols again, and repair for their loss.
	for i := range needs {
		need := &needs[i]
		b, k := d.blocks[need.SBN], blocks.K(need.SBN)
		if need.Count == 0 || b.excess <= int64(k) {
			continue
		}
		lostAgain := float64(b.symbols()) * float64(1-b.neediest[0].arrival)
		count := min(int(math.Ceil(lostAgain+3*math.Sqrt(lostAgain))), need.Count)
		if more := int64(k + count - need.Count); symbols+more <= budget {
			need.Count, symbols = count, symbols+more
			for esi := range k {
				need.ESIs = append(need.ESIs, esi)
			}
		}
	}
	return needs, symbols
}

// Allowance returns a file's budget in symbols. The few extra let a tiny file be repaired at all.
func Allowance(oti fec.OTI, budget float64) int64 {
	if budget < 0 {
		return 0
	}
	return int64(min(budget, 1000)*float64(oti.Partition().Symbols())) + 8
}
