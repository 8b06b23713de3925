package flute

import (
	"runtime"
	"sync"
	"weak"

	"example.com/flutecast/fec"
)

// inlineBytes is the most source that is encoded without a goroutine.
const inlineBytes = 512 << 10

// A session whose batches are this large is fast enough to spend memory on not
// reading its blocks twice, for sending and for encoding, if each is small.
const (
	fastBatch       = 64 << 10
	wholeBlockBytes = 512 << 10
)

type encoder struct {
	fec.Encoder
	block, scratch []byte
}

var (
	smallEncoders = sync.Pool{New: func() any { return new(encoder) }}
	largeEncoders = encoderPool{slots: make(chan struct{}, min(runtime.GOMAXPROCS(0), 4))}
)

// encoderPool bounds the memory that all sessions together spend on large
// blocks. The last encoder in is the first out, so one session uses only one.
type encoderPool struct {
	slots chan struct{}
	mu    sync.Mutex
	idle  []weak.Pointer[encoder]
	// recent only keeps the idle ones alive, until two collections find them unused.
	recent sync.Pool
}

func (p *encoderPool) get() *encoder {
	p.slots <- struct{}{}
	p.mu.Lock()
	defer p.mu.Unlock()
	for n := len(p.idle); n > 0; n-- {
		e := p.idle[n-1].Value()
		if p.idle = p.idle[:n-1]; e != nil {
			p.recent.Get()
			return e
		}
	}
	return new(encoder)
}

func (p *encoderPool) put(e *encoder) {
	p.mu.Lock()
	p.idle = append(p.idle, weak.Make(e))
	p.recent.Put(e)
	p.mu.Unlock()
	<-p.slots
}

// encode gives the lanes their memory, and starts on their repair symbols. Those
// go last, so they are computed while the source symbols are sent.
func (w *window) encode(fast bool) {
	var repairBytes, stripeTotal, work int
	for i := range w.lanes {
		l := &w.lanes[i]
		repairBytes += l.repairs * l.File.OTI.SymbolLength
		stripeTotal += w.stripeSize(l, fast)
		if l.repairs > 0 && l.open() == nil {
			work += l.k * l.File.OTI.SymbolLength
		}
	}
	w.repair, w.stripes = resize(w.repair, repairBytes), resize(w.stripes, stripeTotal)
	repair, stripes := w.repair, w.stripes
	for i := range w.lanes {
		l := &w.lanes[i]
		m := w.stripeSize(l, fast)
		if l.stripe, stripes = stripes[:m], stripes[m:]; l.sifted {
			w.sift(l)
		} else if l.repairs > 0 && m == l.k*l.File.OTI.SymbolLength {
			l.whole = w.sourceSymbol(l, 0) != nil
		}
		n := l.repairs * l.File.OTI.SymbolLength
		l.repair, repair = repair[:n], repair[n:]
		l.encodeErr = l.err
	}
	switch {
	case work > inlineBytes:
		w.encoding.Go(func() {
			e := largeEncoders.get()
			defer largeEncoders.put(e)
			e.encodeLanes(w.lanes)
		})
	case work > 0:
		e := smallEncoders.Get().(*encoder)
		e.encodeLanes(w.lanes)
		smallEncoders.Put(e)
	}
}

func (w *window) stripeSize(l *lane, fast bool) int {
	if l.k == 0 || l.source == 0 {
		return 0
	}
	size, e := sharedStripeBytes, l.File.OTI.SymbolLength
	if l.sifted || fast && l.k*e <= wholeBlockBytes {
		return l.k * e
	}
	if len(w.lanes) == 1 || l.File.OTI.SubBlocks > 1 {
		size = stripeBytes
	}
	return min(max(size/e, 1), l.k) * e
}

func (e *encoder) encodeLanes(lanes []lane) {
	for i := range lanes {
		if l := &lanes[i]; l.repairs > 0 && l.encodeErr == nil {
			l.encodeErr = e.encodeLane(l)
		}
	}
}

func (e *encoder) encodeLane(l *lane) error {
	oti := l.File.OTI
	block := l.stripe
	if !l.whole {
		e.block = resize(e.block, l.k*oti.SymbolLength)
		block = e.block
		if err := readSymbols(block, &e.scratch, l.content, oti, l.sbn, 0); err != nil {
			return err
		}
	}
	// Once the scheme's ESIs run out they start again.
	room := oti.RepairSymbols(l.k)
	first := l.first % room
	split := min(l.repairs, room-first) * oti.SymbolLength
	if err := e.Encode(oti, block, l.k+first, l.repair[:split]); err != nil {
		return err
	}
	return e.Encode(oti, block, l.k, l.repair[split:])
}
