package receiver

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/feedback"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/capture"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/receiver/internal/store"
)

const (
	tickEvery = 50 * time.Millisecond
	// The end of a transfer is a chain of steps, each of which waits for a tick.
	lastTicksEvery = 5 * time.Millisecond
	sweepEvery     = 250 * time.Millisecond
	checkEvery     = time.Second
	silenceAfter   = 10 * time.Second
	// maxBacklog is how many finished files may wait for the disk, or results for
	// OnFile, before packets are left with the listener.
	maxBacklog = 2 * store.BatchSize
)

func (r *Receiver) start(replaying bool) error {
	r.loop.Enter()
	defer r.loop.Leave()
	if !r.loop.Start(replaying) {
		return errors.New("receiver: Run or Replay can be called only once")
	}
	r.processor.resume()
	return nil
}

// Run receives the joined sessions until ctx ends. It then finishes the files
// that are complete, saves and reports the others, sends the reception reports
// that are due, and returns nil. It ends by itself, with an error, if the folder
// is removed or moved, and as [Config.Once] says.
func (r *Receiver) Run(ctx context.Context) error {
	if err := r.start(false); err != nil {
		return err
	}
	r.loop.After(silenceAfter, r.warnOfSilence)
	ctx, r.end = context.WithCancelCause(ctx)
	r.loop.Do(func() { r.intake.streams.ctx = ctx })
	var clock sync.WaitGroup
	clock.Go(func() { r.keepTime(ctx) })
	clock.Go(func() { r.meters.Watch(ctx.Done()) })
	err := r.listener.Consume(ctx, r.consume)
	r.end(nil)
	clock.Wait()
	orphans := r.shutDown()

	r.loop.Enter()
	defer r.loop.Leave()
	switch cause := context.Cause(ctx); {
	case errors.Is(err, net.ErrClosed):
		return errors.New("receiver: closed while running")
	case errors.Is(cause, store.ErrGone):
		return fmt.Errorf("the output folder cannot be used any more: %w", cause)
	case r.sessions.ending != nil:
		return r.intake.output.verdict(r.sessions.ending.verdict(orphans))
	}
	return nil
}

func (r *Receiver) keepTime(ctx context.Context) {
	timer := time.NewTimer(tickEvery)
	defer timer.Stop()
	for {
		select {
		case <-timer.C:
			next := tickEvery
			r.loop.Do(func() {
				if r.tickUnlessBackedUp(); r.loop.Since(r.intake.progressAt) < sweepEvery && r.sessions.nearlyDone() {
					next = lastTicksEvery
				}
			})
			timer.Reset(next)
		case <-ctx.Done():
			return
		}
	}
}

func (r *Receiver) consume(items []mcast.Datagrams) {
	r.loop.Enter()
	defer r.loop.Leave()
	r.waitForRoom()
	r.setTime()
	for i := range items {
		item := &items[i]
		for datagram := range item.All() {
			r.push(item, datagram)
		}
	}
}

func (r *Receiver) backedUp() bool {
	return r.store.Pending() > maxBacklog || len(r.results.waiting) > maxBacklog || len(r.processor.waiting) > maxUnprocessed || r.intake.streams.backedUp()
}

// tickUnlessBackedUp keeps repair from fetching the files whose packets are waiting.
func (r *Receiver) tickUnlessBackedUp() {
	if r.warnIfHeldUp(); !r.backedUp() {
		r.tick()
	}
}

func (r *Receiver) waitForRoom() {
	for r.backedUp() {
		r.loop.Yield()
	}
}

func (r *Receiver) push(d *mcast.Datagrams, datagram []byte) {
	if r.cfg.Drop != nil && r.cfg.Drop() {
		r.dropped++
		return
	}
	if feedback.IsProbe(datagram) {
		r.probed(d, datagram)
		return
	}
	r.meters.Count(d.Source, len(datagram))
	r.sessions.push(d.Source, d.Dest, datagram, r.loop.Now())
}

func (r *Receiver) probed(d *mcast.Datagrams, probe []byte) {
	if !r.cfg.NoRepair && !r.loop.Replaying() {
		r.meters.Probe(d, probe, func(p *feedback.Probe) bool {
			ch := flute.Channel{Source: d.Source, Dest: d.Dest, TSI: p.TSI}
			wanted := r.sessions.subscribed(ch)
			if wanted && p.Survey {
				r.agent.Follow(ch, p, r.sessions.answer)
			}
			return wanted
		})
	}
}

func (r *Receiver) warnOfSilence() {
	if len(r.sessions.subscriptions) > 0 && r.sessions.machine.Stats().Packets+r.dropped == 0 {
		r.log.Warn("joined, but no multicast has come; is a sender running, and on this interface's network?",
			"interface", r.listener.Interface(), "group", r.sessions.subscriptions[0].Group)
	}
}

// Replay receives from a pcap or pcapng capture, on the capture's clock and with
// no network at all. It takes the sessions that match any of only, or every one
// if none is given; a zero Group or Source matches any. It ends as Run does.
func (r *Receiver) Replay(ctx context.Context, pcap io.Reader, only ...Session) (err error) {
	packets, err := capture.NewReader(pcap)
	if err != nil {
		return err
	}
	if err := r.start(true); err != nil {
		return err
	}
	defer func() {
		r.shutDown()
		err = r.intake.output.verdict(err)
	}()
	if len(only) == 0 {
		only = []Session{{AnyTSI: true}}
	}
	r.loop.Enter()
	r.sessions.subscriptions, r.intake.streams.ctx = nil, ctx
	for _, s := range only {
		r.sessions.subscribe(s, repair.Procedures{})
	}
	r.loop.Leave()
	for err == nil && ctx.Err() == nil {
		var d capture.Datagram
		if d, err = packets.Next(); err == nil {
			r.replay(&d)
		}
	}
	for _, warning := range packets.Warnings() {
		r.log.Warn(warning)
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func (r *Receiver) replay(d *capture.Datagram) {
	r.loop.Enter()
	defer r.loop.Leave()
	r.waitForRoom()
	r.loop.SetTime(d.Time)
	if r.loop.Since(r.tickedAt).Abs() >= tickEvery {
		r.tick()
	}
	r.push(&mcast.Datagrams{Source: d.Source, Dest: d.Dest}, d.Data)
}

func (r *Receiver) tick() {
	now := r.loop.Now()
	r.tickedAt = now
	r.setTime()
	r.sessions.tick(now)
	r.intake.streams.tick()
	r.intake.output.tick()
	if now.Sub(r.sweptAt).Abs() >= sweepEvery {
		r.sweptAt = now
		r.sessions.machine.Expire(now)
		r.intake.sweep()
	}
	if r.end != nil {
		r.check(now)
	}
}

// setTime gives the parts the time of this turn.
func (r *Receiver) setTime() {
	r.intake.pool.SetTime(r.loop.Now())
	if step := r.loop.Step(); step != 0 {
		r.sessions.machine.StepClock(step)
	}
}

// check ends Run if its work is done or cannot be.
func (r *Receiver) check(now time.Time) {
	if once := r.sessions.ending; once != nil && once.over(now) || r.intake.output.over() {
		r.end(nil)
	}
	if now.Sub(r.checkedAt) < checkEvery {
		return
	}
	r.checkedAt = now
	r.rejoin()
	if err := r.store.InPlace(); err != nil {
		r.end(err)
	}
}

// shutDown returns the number of objects that never got a description.
func (r *Receiver) shutDown() (orphans int) {
	r.loop.Enter()
	for o := range r.intake.all {
		o.retryDialect()
	}
	r.loop.Stop()
	r.loop.Leave()
	r.agent.HangUp()
	r.loop.Wait()

	r.loop.Enter()
	r.intake.close()
	for _, orphan := range r.sessions.orphans() {
		if r.cfg.Accept == nil || orphan.Location != "" && r.cfg.Accept(orphan.Location) {
			orphans++
			r.results.add(Result{Location: orphan.Location, TSI: orphan.Channel.TSI, TOI: orphan.TOI, Status: Incomplete, Err: orphan.Err})
		}
	}
	r.loop.Leave()
	r.loop.Wait()

	r.finishTrees()
	r.processor.finish(func() {
		r.log.Info("waiting for the new files to be processed", "files", len(r.processor.waiting))
		for g := range r.sessions.origins {
			g.link.Flush()
		}
	})
	r.loop.Enter()
	for g := range r.sessions.origins {
		g.close()
	}
	r.loop.Leave()
	r.loop.Wait()
	return orphans
}
