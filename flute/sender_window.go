package flute

import (
	"slices"
	"sync"
)

const (
	maxLanes          = 16
	sharedBytes       = 256 << 10 // files up to this size share a window
	repairWindowBytes = 4 << 20
	stripeBytes       = 256 << 10 // source read at a time by a lone lane
	sharedStripeBytes = 48 << 10
	// A lost close-object flag delays repair until a timer fires, so long files repeat it.
	// A standard device's timer is the FDT's expiry, so for it every file does.
	closeRepeats   = 2
	closeRepeatMin = 64
)

// window is the blocks that are on the air together, a packet of each in turn.
// It holds their repair symbols, and reads source symbols a stripe at a time, so
// a session needs little memory however large its blocks are.
type window struct {
	cfg        *SenderConfig
	protection *protection
	parts      []*part
	lanes      []lane
	job        uint64 // the repair job that ends with this window

	step, at int // the next packet is number step of lane at
	left     int // packets

	repair, stripes, scratch []byte
	encoding                 sync.WaitGroup
	encoded                  bool
}

// part is one file's share of a window.
type part struct {
	*object
	content   Content
	header    []byte
	endsRound bool
	isRepair  bool
	opens     bool // its first packet follows a new FDT for other receivers
	left      int  // packets
	err       error
}

// lane is one block's share of a window.
type lane struct {
	*part
	sbn, k  int
	source  int   // symbols to send: the first so many,
	esis    []int // or these
	first   int   // index of the first repair symbol among the block's
	repairs int
	steps   int
	early   int  // of steps, a repeat of the first packet
	extra   int  // of steps, repeats of the last packet
	sifted  bool // its file's sieve has the last word on these

	repair    []byte
	encodeErr error

	stripe             []byte
	stripeESI, stripeN int
	whole              bool // stripe is the block, and stays so
}

var windows = sync.Pool{New: func() any { return new(window) }}

func newWindow(cfg *SenderConfig, p *protection) *window {
	w := windows.Get().(*window)
	w.cfg, w.protection = cfg, p
	return w
}

func (w *window) release() {
	clear(w.parts)
	clear(w.lanes)
	*w = window{parts: w.parts[:0], lanes: w.lanes[:0], repair: w.repair, stripes: w.stripes, scratch: w.scratch}
	windows.Put(w)
}

func (w *window) partOf(o *object) *part {
	if n := len(w.parts); n > 0 && w.parts[n-1].object == o {
		return w.parts[n-1]
	}
	header := Packet{TSI: w.cfg.TSI, TOI: o.File.TOI, Codepoint: o.File.OTI.ID}
	p := &part{object: o, header: header.Append(make([]byte, 0, 20))}
	w.parts = append(w.parts, p)
	return p
}

func (w *window) addLane(l lane) {
	l.left += l.steps
	w.left += l.steps
	w.lanes = append(w.lanes, l)
}

// addBlocks adds the file's next blocks, and reports whether it has more.
func (w *window) addBlocks(o *object) bool {
	p, blocks := w.partOf(o), o.File.OTI.Partition()
	copies := max(o.Plan.Copies, 1)
	if blocks.Blocks() == 0 && o.File.Inline == nil && o.Sieve == nil {
		// Some receivers create an empty file only when a packet names it.
		w.addLane(lane{part: p, source: 1, steps: copies})
	}
	if o.nextBlock = o.nextWanted(o.nextBlock); o.Sieve != nil {
		o.progress = blocks.First(o.nextBlock) * int64(o.File.OTI.SymbolLength)
	}
	end := min(o.nextBlock+max(o.Plan.Depth, 1), blocks.Blocks())
	p.endsRound = end == blocks.Blocks()
	for ; o.nextBlock < end; o.nextBlock = o.nextWanted(o.nextBlock + 1) {
		l := lane{part: p, sbn: o.nextBlock, k: blocks.K(o.nextBlock), first: o.RepairSent + o.repairMore[o.nextBlock]}
		l.source, l.repairs = o.roundSymbols(l.k)
		l.repairs = min(max(l.repairs, w.protection.repairs(o.File.OTI, l.k)), o.File.OTI.RepairSymbols(l.k))
		o.roundRepair = max(o.roundRepair, l.repairs)
		if o.nextBlock == blocks.Blocks()-1 && w.closes(p) && w.cfg.RepairURL != "" && (w.cfg.MBMS || blocks.Symbols() >= closeRepeatMin) {
			l.extra = closeRepeats
		}
		if p.opens && o.nextBlock == 0 && !o.File.OTI.ID.IsRaptor() {
			l.early = 1 // MAD-FLUTE can drop the packet that waits while it reads an FDT, on top of the planned loss
		}
		l.steps = l.early + (l.source+l.repairs)*copies + l.extra
		l.sifted = o.Sieve != nil
		w.addLane(l)
	}
	return !p.endsRound
}

// closes reports whether the part ends with the close-object flag.
func (w *window) closes(p *part) bool { return p.endsRound && p.lastRound() }

// addRepair adds what receivers lack of a block, and returns how many repair symbols that takes.
func (w *window) addRepair(b repairBlock) int {
	oti := b.File.OTI
	l := lane{part: w.partOf(b.object), sbn: b.SBN, k: oti.Partition().K(b.SBN), esis: b.ESIs, source: len(b.ESIs)}
	l.isRepair = true
	l.first = b.RepairSent + b.repairMore[b.SBN]
	l.repairs = min(max(b.Count, 0), oti.RepairSymbols(l.k), 2*l.k+maxLanes)
	if b.Count-l.repairs >= l.k/2 { // too few repair symbols for a block that was mostly missed
		l.esis, l.source = nil, l.k
		l.repairs = min(l.repairs, max(b.Count-l.k, 0))
	}
	if l.repairs > 0 {
		if b.repairMore == nil {
			b.repairMore = map[int]int{}
		}
		b.repairMore[b.SBN] += l.repairs
		b.mostRepairMore = max(b.mostRepairMore, b.repairMore[b.SBN])
	}
	l.steps = l.source + l.repairs
	w.addLane(l)
	return l.repairs
}

func (p *part) open() error {
	if p.content == nil && p.err == nil {
		content, err := p.Open()
		if p.err = err; err == nil {
			p.content = content
		}
	}
	return p.err
}

func (w *window) closeParts() {
	w.encoding.Wait()
	for _, p := range w.parts {
		if p.content != nil {
			if err := p.content.Close(); p.err == nil {
				p.err = err
			}
			p.content = nil
		}
	}
}

// emit adds packets to b while they fit, and reports whether the window is done.
func (w *window) emit(b *Batch) bool {
	if !slices.ContainsFunc(w.parts, func(p *part) bool { return !p.removed && p.err == nil }) {
		return true
	}
	for w.left > 0 {
		if l := &w.lanes[w.at]; w.step < l.steps {
			if !l.removed && l.err == nil {
				if !b.fits(len(l.header) + payloadIDLength(l.File.OTI.ID) + l.File.OTI.SymbolLength) {
					return false
				}
				w.packet(b, l)
			}
			l.left--
			w.left--
		}
		if w.at++; w.at == len(w.lanes) {
			w.at, w.step = 0, w.step+1
		}
	}
	return true
}

func (w *window) packet(b *Batch, l *lane) {
	i := max(min(w.step, l.steps-l.extra-1)-l.early, 0)
	if count := l.source + l.repairs; i >= count {
		i %= count
	}
	oti := &l.File.OTI
	var esi int
	var symbol []byte
	if i < l.source {
		if esi = i; l.esis != nil {
			esi = l.esis[i]
		}
		symbol = w.sourceSymbol(l, esi)
		if w.step >= l.early {
			b.SourceBytes += len(symbol)
		}
	} else {
		i -= l.source
		esi = l.k + (l.first+i)%oti.RepairSymbols(l.k)
		symbol = w.repairSymbol(l, i)
		b.RepairBytes += len(symbol)
	}
	if l.err != nil {
		return
	}
	start := len(b.Data)
	b.Data = AppendPayloadID(append(b.Data, l.header...), oti.ID, l.sbn, esi, l.k)
	// Some receivers give a file up at this flag, so only its very last symbols have it.
	if l.left <= 1+l.extra && w.closes(l.part) {
		b.Data[start+1] |= flagB
	}
	b.add(start, symbol)
	if !l.isRepair {
		l.table.dataSince += len(symbol)
		if w.step >= l.early && w.step-l.early < l.k {
			l.progress += int64(len(symbol))
		}
	}
}

func (w *window) sourceSymbol(l *lane, esi int) []byte {
	if l.k == 0 {
		return nil
	}
	oti := &l.File.OTI
	e := oti.SymbolLength
	if esi < l.stripeESI || esi >= l.stripeESI+l.stripeN {
		if l.open() != nil {
			return nil
		}
		l.stripeESI, l.stripeN = esi, min(len(l.stripe)/e, l.k-esi)
		if l.err = readSymbols(l.stripe[:l.stripeN*e], &w.scratch, l.content, *oti, l.sbn, esi); l.err != nil {
			return nil
		}
	}
	symbol := l.stripe[(esi-l.stripeESI)*e:][:e]
	// No-Code sends its last symbol short. The codes send it padded, as all their receivers take that.
	if esi == l.k-1 && oti.RepairSymbols(l.k) == 0 && oti.SubBlocks <= 1 {
		offset := (oti.Partition().First(l.sbn) + int64(esi)) * int64(e)
		symbol = symbol[:min(int64(e), oti.TransferLength-offset)]
	}
	return symbol
}

func (w *window) repairSymbol(l *lane, i int) []byte {
	if !w.encoded {
		w.encoding.Wait()
		w.encoded = true
	}
	if l.encodeErr != nil {
		l.err = l.encodeErr
		return nil
	}
	e := l.File.OTI.SymbolLength
	return l.repair[i*e:][:e]
}
