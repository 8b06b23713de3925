package fec

import (
	"cmp"
	"fmt"
	"math"
	"sort"

	"example.com/flutecast/fec/internal/rs"
)

// Plan says how to send one file.
type Plan struct {
	OTI    OTI // the scheme, and how the file is cut
	Repair int // repair symbols for each block in the first round
	Copies int // times to send each packet: 1, unless repair symbols cannot cover the loss
	Depth  int // blocks to interleave against bursts of loss
}

const (
	// windowBytes bounds the blocks that are on the air together, and so the
	// memory of sender and receiver.
	windowBytes = 8 << 20
	maxDepth    = 16
	// A first round leaves Reed-Solomon some ESIs for later repair.
	reedSolomonK = 200
	reedSolomonN = 240
	raptorK      = 8192
	noCodeBytes  = 1 << 20
	shortBlockK  = 255
	// subBlockBytes is the limit of TS 26.346 §7.2.3.
	subBlockBytes = 256 << 10
	// A file of up to evenSymbols symbols is cut evenly, so that its repair
	// symbols do not cover padding.
	evenSymbols = 16
)

// Plan returns a plan for each file length, with the least repair for which a
// receiver that loses ExpectLoss of the packets, independently, misses any of
// the files with at most the probability failure. That probability is shared
// equally among all the blocks. It fails if a file is too large for the code.
func (p Policy) Plan(lengths []int64, failure float64) ([]Plan, error) {
	if err := p.Validate(); err != nil {
		return nil, err
	}
	if !(failure > 0 && failure < 1) {
		return nil, fmt.Errorf("failure probability %g is not between 0 and 1", failure)
	}
	if p.SymbolLength == 0 {
		p.SymbolLength = DefaultSymbolLength
	}
	p.Dialect = max(p.Dialect, Rizzo)
	plans := make([]Plan, len(lengths))
	// A block's share depends on the number of blocks, and that on the share:
	// raise the guess until it holds.
	for guess := max(int64(len(lengths)), 1); ; {
		pl := planner{Policy: p, failure: failure / float64(guess), repairs: map[blockSize]int{}, shapes: map[EncodingID]shape{}}
		var blocks int64
		for i, length := range lengths {
			var err error
			if plans[i], err = pl.choose(length); err != nil {
				return nil, err
			}
			blocks += plans[i].OTI.Partition().blocks
		}
		if blocks <= guess {
			return plans, nil
		}
		guess = blocks
	}
}

// planner plans files for one probability of failure a block.
type planner struct {
	Policy
	failure float64
	repairs map[blockSize]int
	shapes  map[EncodingID]shape
}

type blockSize struct {
	id        EncodingID
	k, copies int
}

// shape is the longest block whose repair fits in a scheme's ESIs, when each
// packet is sent so many times.
type shape struct{ k, copies int }

// plan plans one file under one scheme.
func (p *planner) plan(id EncodingID, length int64) (Plan, error) {
	if length < 0 {
		return Plan{}, fmt.Errorf("file length %d is negative", length)
	}
	if id == Raptor && length > 0 && length <= (minRaptorK-1)*alignment {
		id = NoCode
	}
	s := p.shape(id, length)
	oti, err := p.layOut(id, length, s.k)
	if err != nil {
		return Plan{}, err
	}
	plan, blocks := Plan{OTI: oti, Copies: 1, Depth: 1}, oti.Partition()
	k := blocks.K(0)
	switch {
	case k == 0 || !p.protects():
	case id == NoCode && p.FixedRepair:
		plan.Copies += int(math.Ceil(p.Repair))
	case id == NoCode:
		plan.Copies = CopiesFor(k, p.ExpectLoss, p.failure)
	default:
		plan.Copies, plan.Repair = s.copies, p.repair(blockSize{id, k, s.copies})
	}
	if plan.Repair > 0 {
		plan.Depth = max(1, min(blocks.Blocks(), cmp.Or(p.Interleave, maxDepth), windowBytes/(k*oti.SymbolLength)))
	}
	return plan, nil
}

func (p *planner) repair(b blockSize) int {
	if p.FixedRepair {
		// 200 * 0.07 is a little over 14 in floating point.
		return int(math.Ceil(float64(b.k) * p.Repair * (1 - negligible)))
	}
	repair, ok := p.repairs[b]
	if !ok {
		repair = RepairFor(b.id, b.k, math.Pow(p.ExpectLoss, float64(b.copies)), p.failure)
		p.repairs[b] = repair
	}
	return repair
}

func (p *planner) shape(id EncodingID, length int64) shape {
	if id == NoCode {
		return shape{k: p.noCodeK(length), copies: 1}
	}
	most, symbols := reedSolomonK, reedSolomonN
	// Reed-Solomon signals its limit, so files share one. The Raptor codes do
	// not, and need not ask about blocks longer than the file.
	usual := most
	if id.IsRaptor() {
		most, symbols = raptorK, id.limits().esi*3/4
		usual = int(min(max(ceilDiv(length, int64(p.symbolLength(id, length))), 1), raptorK))
	}
	fits := func(k, copies int) bool { return k+p.repair(blockSize{id, k, copies}) <= symbols }
	if fits(usual, 1) {
		return shape{k: usual, copies: 1}
	}
	s := p.shapes[id]
	for s.k == 0 {
		s.copies++
		s.k = sort.Search(most, func(i int) bool { return !fits(i+1, s.copies) })
	}
	p.shapes[id] = s
	return s
}

// noCodeK serves two peers: the repair client of MAD-FLUTE overruns a table on a
// longer block than 255 symbols, and GPAC ignores the block number.
func (p *planner) noCodeK(length int64) int {
	k := min(noCodeBytes/p.SymbolLength, raptorK)
	switch {
	case p.ShortBlocks:
		return min(k, shortBlockK)
	case length <= windowBytes:
		return min(max(k, ceilDiv(int(length), p.SymbolLength)), int(NoCode.limits().k)-1)
	}
	return k
}

// layOut divides a file into blocks of at most mostK symbols.
func (p *planner) layOut(id EncodingID, length int64, mostK int) (OTI, error) {
	oti := OTI{ID: id, TransferLength: length, SymbolLength: p.symbolLength(id, length)}
	symbols, limit := ceilDiv(length, int64(oti.SymbolLength)), id.limits()
	k := mostK
	if id != NoCode {
		k = min(k, windowBytes/oti.SymbolLength)
	}
	// Only where the scheme runs out of block numbers do blocks grow past the window.
	switch id {
	case NoCode:
		mostK = int(limit.k) - 1
	case RaptorQ:
		mostK = int(limit.k)
	}
	if most := min(limit.blocks*int64(mostK)*int64(oti.SymbolLength), maxTransferLength); length > most {
		return OTI{}, fmt.Errorf("a file of %d bytes is too large for %v, which carries at most %d bytes in %d-byte symbols: choose another code or longer symbols",
			length, id, most, oti.SymbolLength)
	}
	k = max(k, int(ceilDiv(symbols, limit.blocks)))
	switch {
	case id.IsRaptor():
		oti.Blocks, oti.SubBlocks, oti.Alignment = max(1, int(ceilDiv(symbols, int64(k)))), 1, alignment
		if p.MBMS && length > 0 {
			units := (subBlockBytes - 1) / (oti.Partition().K(0) * alignment)
			oti.SubBlocks = ceilDiv(oti.SymbolLength/alignment, units)
		}
	case id.IsReedSolomon():
		oti.MaxBlockLength, oti.MaxSymbols, oti.Dialect = k, rs.MaxSymbols, p.Dialect
		if id == SmallBlock {
			// MAD-FLUTE expects repair in the ratio of max_n to this (RFC 5510 §6.2). The partition stays the same.
			oti.MaxBlockLength = max(oti.Partition().K(0), 1)
		}
	default:
		oti.MaxBlockLength = k
	}
	if err := oti.Validate(); err != nil {
		return OTI{}, fmt.Errorf("a file of %d bytes is too large: %w", length, err)
	}
	return oti, nil
}

func (p *planner) symbolLength(id EncodingID, length int64) int {
	unit := 1
	if id.IsRaptor() {
		unit = alignment
	}
	size := p.SymbolLength / unit * unit
	// MAD-FLUTE, for which SmallBlock is chosen, hangs when symbols grow from one file to the next.
	if id == NoCode || id == SmallBlock || length == 0 || length > evenSymbols*int64(size) {
		return size
	}
	symbols := ceilDiv(int(length), size)
	if id == Raptor {
		symbols = max(symbols, minRaptorK)
	}
	size = ceilDiv(int(length), symbols*unit) * unit
	if id == Raptor && ceilDiv(int(length), size) < minRaptorK {
		size -= unit // Rounding up cost a symbol.
	}
	return size
}
