package receiver

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"sync"
	"time"

	"example.com/flutecast/internal/capture"
	"example.com/flutecast/internal/mcast"
)

const (
	tickEvery    = 50 * time.Millisecond
	sweepEvery   = 250 * time.Millisecond
	silenceAfter = 10 * time.Second
	// maxBacklog is how many finished files may wait for the disk, or results for
	// OnFile, before packets are left with the listener.
	maxBacklog = 2 * batchSize
)

func (r *Receiver) start(replaying bool) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.state != created {
		return errors.New("receiver: Run or Replay can be called only once")
	}
	r.state, r.replaying = running, replaying
	return nil
}

// Run receives the joined sessions until ctx ends. It then finishes the files
// that are complete, saves and reports the others, sends the reception reports
// that are due, and returns nil.
func (r *Receiver) Run(ctx context.Context) error {
	if err := r.start(false); err != nil {
		return err
	}
	defer r.shutDown()
	r.after(silenceAfter, r.warnOfSilence)
	ctx, cancel := context.WithCancel(ctx)
	var clock sync.WaitGroup
	defer clock.Wait()
	defer cancel()
	clock.Go(func() { r.keepTime(ctx) })
	if err := r.listener.Consume(ctx, r.consume); errors.Is(err, net.ErrClosed) {
		return errors.New("receiver: closed while running")
	}
	return nil
}

func (r *Receiver) keepTime(ctx context.Context) {
	ticker := time.NewTicker(tickEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			r.whileRunning(r.tickUnlessBackedUp)
		case <-ctx.Done():
			return
		}
	}
}

func (r *Receiver) consume(items []mcast.Datagrams) {
	r.enter()
	defer r.mu.Unlock()
	r.waitForRoom()
	for i := range items {
		item := &items[i]
		for datagram := range item.All() {
			r.push(item.Source, item.Dest, datagram)
		}
	}
}

func (r *Receiver) backedUp() bool {
	return r.finisher.pending > maxBacklog || len(r.results.waiting) > maxBacklog
}

// tickUnlessBackedUp keeps repair from fetching the files whose packets are waiting.
func (r *Receiver) tickUnlessBackedUp() {
	if !r.backedUp() {
		r.tick()
	}
}

func (r *Receiver) waitForRoom() {
	for r.backedUp() {
		r.finisher.room.Wait()
	}
}

func (r *Receiver) push(source, dest netip.AddrPort, datagram []byte) {
	if r.cfg.Drop != nil && r.cfg.Drop() {
		r.stats.Dropped++
		return
	}
	if s := r.machine.Push(source, dest, datagram, r.now); s != nil && s.Packets == 1 {
		if g := r.knownOrigin(s.Channel); g != nil {
			if g.session != nil {
				g.run++
			}
			g.session = s
		}
	}
}

// lagging reports whether packets wait that might yet fill gaps.
func (r *Receiver) lagging() bool { return r.listener.Behind() }

func (r *Receiver) warnOfSilence() {
	if len(r.subscriptions) > 0 && r.machine.Stats().Packets+r.stats.Dropped == 0 {
		r.log.Warn("joined, but no multicast has come; is a sender running, and on this interface's network?",
			"interface", r.listener.Interface(), "group", r.subscriptions[0].Group)
	}
}

// Replay receives from a pcap or pcapng capture, on the capture's clock and with
// no network at all. It takes the sessions that match any of only, or every one
// if none is given; a zero Group or Source matches any. It ends as Run does.
func (r *Receiver) Replay(ctx context.Context, pcap io.Reader, only ...Session) error {
	packets, err := capture.NewReader(pcap)
	if err != nil {
		return err
	}
	if err := r.start(true); err != nil {
		return err
	}
	defer r.shutDown()
	if len(only) == 0 {
		only = []Session{{AnyTSI: true}}
	}
	r.mu.Lock()
	r.subscriptions = nil
	for _, s := range only {
		r.subscriptions = append(r.subscriptions, &subscription{Session: s})
	}
	r.mu.Unlock()
	for err == nil && ctx.Err() == nil {
		var d capture.Datagram
		if d, err = packets.Next(); err == nil {
			r.replay(&d)
		}
	}
	for _, warning := range packets.Stats().Warnings() {
		r.log.Warn(warning)
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func (r *Receiver) replay(d *capture.Datagram) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.waitForRoom()
	r.setTime(d.Time)
	if r.now.Sub(r.tickedAt).Abs() >= tickEvery {
		r.tick()
	}
	r.push(d.Source, d.Dest, d.Data)
}

func (r *Receiver) tick() {
	r.tickedAt = r.now
	for g := range r.allOrigins {
		r.tickOrigin(g)
	}
	if r.now.Sub(r.sweptAt).Abs() < sweepEvery {
		return
	}
	r.sweptAt = r.now
	r.machine.Expire(r.now)
	r.pool.Checkpoint(false)
	r.retryPostponed()
	unbound := r.unbound
	r.unbound = nil
	for _, o := range unbound {
		r.abandon(o)
	}
}

func (r *Receiver) shutDown() {
	r.enter()
	for o := range r.allObjects {
		r.retryDialect(o)
	}
	r.state = stopped
	r.mu.Unlock()
	r.stop()
	r.tasks.Wait()

	r.enter()
	for _, o := range r.sortedObjects() {
		r.retire(o)
	}
	for _, orphan := range r.machine.Orphans() {
		if g := r.knownOrigin(orphan.Channel); g != nil && g.catalog.cursor != "" {
			continue // the catalog has named whatever was sent
		}
		if r.cfg.Accept == nil || orphan.Location != "" && r.cfg.Accept(orphan.Location) {
			r.emit(Result{Location: orphan.Location, TSI: orphan.Channel.TSI, TOI: orphan.TOI, Status: Incomplete, Err: orphan.Err})
		}
	}
	r.pool.Close()
	for g := range r.allOrigins {
		r.sendLastReports(g)
	}
	r.mu.Unlock()
	r.tasks.Wait()
}
