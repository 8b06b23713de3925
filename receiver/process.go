package receiver

import (
	"context"
	"errors"
	"sync"
	"time"

	"example.com/flutecast/receiver/internal/loop"
	"example.com/flutecast/receiver/internal/store"
)

const (
	// processGrace is how long a confirmation waits for Config.Process. A quick
	// failure so reaches the sender first, and a slow success does not time it out.
	processGrace = 3 * time.Second
	// maxUnprocessed is how far Config.Process may fall behind before reception waits for it.
	maxUnprocessed = 1 << 14
)

// processor runs Config.Process for each new file, in their order, outside the loop.
type processor struct {
	loop    *loop.Loop
	store   *store.Store
	process func(Result) error
	waiting []*handover // the first is running
	beganAt time.Time   // when that one began
	done    sync.WaitGroup
}

// handover is a new file on its way through the processor.
type handover struct {
	*store.Handover
	res     Result
	confirm func()
	fail    func(error)
}

// resume takes up the files that an earlier Receiver did not get to.
func (p *processor) resume() {
	if p.process == nil {
		return
	}
	for _, h := range p.store.Handovers() {
		res := Result{Location: h.Location, Path: p.store.Path(h.Path), Size: h.Size, Status: Verified, Digest: h.Digest, TSI: h.TSI, TOI: h.TOI}
		if h.Digest == "" {
			res.Status = Unverified
		}
		p.add(&handover{Handover: h, res: res, confirm: func() {}, fail: func(error) {}})
	}
}

func (p *processor) add(h *handover) {
	if p.waiting = append(p.waiting, h); len(p.waiting) == 1 {
		p.beganAt = p.loop.Now()
		p.done.Go(p.drain)
	}
}

func (p *processor) drain() {
	p.loop.Enter()
	defer p.loop.Leave()
	for len(p.waiting) > 0 {
		h := p.waiting[0]
		p.loop.Leave()
		err := p.process(h.res)
		if !errors.Is(err, context.Canceled) {
			p.store.HandedOver(h.Handover)
		}
		p.loop.Enter()
		if err == nil {
			h.confirm()
		} else {
			h.fail(err)
		}
		p.waiting[0], p.waiting, p.beganAt = nil, p.waiting[1:], p.loop.Now()
		p.loop.Wake()
	}
}

// finish lets the runs that are due end. If that takes long, it confirms their files and calls flush meanwhile.
func (p *processor) finish(flush func()) {
	flushed := make(chan struct{})
	late := time.AfterFunc(processGrace, func() {
		defer close(flushed)
		p.loop.Enter()
		for _, h := range p.waiting {
			h.confirm()
		}
		flush()
		p.loop.Leave()
	})
	if p.done.Wait(); !late.Stop() {
		<-flushed
		p.loop.Wait()
	}
}
