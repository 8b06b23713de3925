package receiver

import (
	"fmt"

	"example.com/flutecast/flute"
	"example.com/flutecast/receiver/internal/assemble"
	"example.com/flutecast/receiver/internal/backchannel"
	"example.com/flutecast/receiver/internal/store"
)

// piece is a part of a stream on its way in. It is received and repaired as a
// file is, and then waits in the work folder for its turn.
type piece struct {
	store.Description
	flow    *inflow
	number  uint64
	asm     *assemble.Assembly
	repair  backchannel.Repair
	phase   phase
	session *flute.Session // that last described it
}

func newPiece(f *inflow, number uint64, d *store.Description) *piece {
	p := &piece{Description: *d, flow: f, number: number}
	p.asm = f.in.pool.New(fmt.Sprintf("%s-%d", f.chain.ID, number), d.File.OTI, nil)
	p.repair = f.in.agent.Repair(p, &p.File, p.Path, p.asm)
	return p
}

// Symbols implements flute.Object.
func (p *piece) Symbols(sbn, esi int, data []byte) {
	if p.phase == receiving && !p.repair.UnicastOnly() {
		fresh, _ := p.put(sbn, esi, data) // an error has ended the stream
		p.flow.in.receivedBytes += int64(min(fresh*p.File.OTI.SymbolLength, len(data)))
	}
}

// Ended implements flute.Object.
func (p *piece) Ended() { p.repair.Soon(p.flow.origin.link) }

// Release implements flute.Object.
func (*piece) Release() {}

// Receiving implements backchannel.Target.
func (p *piece) Receiving() bool { return p.phase == receiving }

// Busy implements backchannel.Target.
func (*piece) Busy() bool { return false }

// Prepare implements backchannel.Target.
func (*piece) Prepare(_ *backchannel.Link, then func()) { then() }

// Links implements backchannel.Target.
func (p *piece) Links() []*backchannel.Link { return []*backchannel.Link{p.flow.origin.link} }

// Fetched implements backchannel.Target.
func (p *piece) Fetched(sbn, esi int, data []byte, size int64) (int, error) {
	p.flow.result.RepairedBytes += size
	p.flow.in.repairedBytes += size
	return p.put(sbn, esi, data)
}

// Stalled implements backchannel.Target. The stream decides when to give up.
func (*piece) Stalled() {}

func (p *piece) put(sbn, esi int, data []byte) (int, error) {
	f := p.flow
	fresh, err := p.asm.Put(sbn, esi, data)
	if err != nil {
		f.fail(Failed, err)
		return 0, err
	}
	if fresh > 0 {
		f.in.progressAt = f.in.loop.Now()
	}
	if p.asm.Complete() {
		p.phase = finishing
		f.advance()
	}
	return fresh, nil
}

// spoil starts again after a wrong digest, and reports whether the piece can be fetched anew.
func (p *piece) spoil() bool {
	p.flow.in.warnIf(p.asm.Reset())
	p.phase = receiving
	return p.repair.Spoiled(true)
}

func (p *piece) discard() {
	f := p.flow
	p.phase = closed
	p.repair.Cancel()
	f.origin.link.CountLoss(p.asm.Touched, p.asm.Arrived)
	f.result.RecoveredSymbols += p.asm.Recovered
	if f.in.warnIf(p.asm.Reset()); p.session != nil {
		p.session.Finish(&p.File)
	}
	delete(f.pieces, p.number)
	f.held -= p.File.OTI.TransferLength
}
