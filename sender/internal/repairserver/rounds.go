package repairserver

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
)

const (
	// For this long after a round, and a back-off, needs may have been counted before it.
	staleTime = time.Second
	// A session that is stopped or starved must not keep its receivers from unicast for good.
	maxSending = 10 * time.Minute
)

// round gathers needs, multicasts what several receivers lack, and is then over.
type round struct {
	started time.Time
	window  Window
	timer   *time.Timer
	askers  map[string]int
	demand  map[uint64]*Demand
	sent    map[uint64]int64 // symbols; final once over is closed
	over    chan struct{}
}

// fileState is what outlasts a round.
type fileState struct {
	location   string
	symbolSize int64
	allowance  int64  // symbols left
	sending    *round // if its symbols are leaving now
	lastRound  uint64
	lastEnded  time.Time
}

// rounds has one round gathering at a time; several may be sending.
type rounds struct {
	cfg          Config
	ctx          context.Context
	cancel       context.CancelFunc
	running      sync.WaitGroup
	count, bytes atomic.Uint64

	mu                    sync.Mutex
	gathering             *round
	files                 map[uint64]*fileState // by TOI
	sweepAt               int
	waiting, waitingFiles int
}

func newRounds(cfg Config) *rounds {
	ctx, cancel := context.WithCancel(context.Background())
	return &rounds{cfg: cfg, ctx: ctx, cancel: cancel, files: map[uint64]*fileState{}}
}

func (rs *rounds) close() {
	rs.mu.Lock()
	rs.cancel()
	rs.mu.Unlock()
	rs.running.Wait()
}

// join gives each wanted file a round or a verdict. Unless it reports that too
// many are waiting, await must follow.
func (rs *rounds) join(needs repair.Needs, files int, open []wanted) bool {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if rs.waiting >= maxWaiting || rs.waitingFiles+files > maxWaitingFiles {
		return false
	}
	rs.waiting++
	rs.waitingFiles += files
	if needs.Round > rs.count.Load() { // from before a restart
		needs.Round = 0
	}
	var bytes int64
	for _, w := range open {
		switch state := rs.state(w.file); {
		case state.sending != nil:
			w.round, w.toi = state.sending, w.file.TOI
		case state.lastRound > needs.Round && time.Since(state.lastEnded) < staleTime+rs.cfg.Backoff:
			w.verdict = repair.Multicast
		case state.allowance == 0 || rs.ctx.Err() != nil:
			w.verdict = repair.Unicast
		default:
			rs.gather(needs, w)
			bytes += w.symbols * state.symbolSize
		}
	}
	if g := rs.gathering; g != nil && bytes > 0 {
		at := time.Since(g.started)
		g.timer.Reset(g.window.Ask(at, len(g.askers), bytes) - at)
	}
	return true
}

func (rs *rounds) state(f flute.File) *fileState {
	state := rs.files[f.TOI]
	if state == nil || state.location != f.Location && state.sending == nil { // 16-bit TOIs come round again
		state = &fileState{location: f.Location, symbolSize: int64(f.OTI.SymbolLength), allowance: Allowance(f.OTI, rs.cfg.Budget)}
		rs.files[f.TOI] = state
	}
	return state
}

func (rs *rounds) gather(needs repair.Needs, w wanted) {
	g := rs.gathering
	if g == nil {
		g = &round{
			started: time.Now(), window: Window{Backoff: rs.cfg.Backoff, Receivers: rs.cfg.Receivers}, timer: time.NewTimer(slack),
			askers: map[string]int{}, demand: map[uint64]*Demand{}, sent: map[uint64]int64{}, over: make(chan struct{}),
		}
		rs.gathering = g
		rs.running.Go(func() { rs.run(g) })
	}
	if g.askers[needs.Asker] == 0 {
		g.askers[needs.Asker] = len(g.askers) + 1
	}
	toi := w.file.TOI
	if g.demand[toi] == nil {
		g.demand[toi] = NewDemand(w.file.OTI)
	}
	w.round, w.toi = g, toi
	w.symbols = g.demand[toi].Add(g.askers[needs.Asker], needs.Loss, w.terms)
}

func (rs *rounds) run(g *round) {
	defer close(g.over)
	select {
	case <-g.timer.C:
	case <-rs.ctx.Done():
	}
	if needs := rs.plan(g); len(needs) > 0 {
		ctx, cancel := context.WithTimeout(rs.ctx, maxSending)
		defer cancel()
		rs.finish(g, rs.cfg.Source.Multicast(ctx, needs))
	}
	rs.sweep()
}

func (rs *rounds) plan(g *round) map[uint64][]flute.Need {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	rs.gathering = nil
	needs := map[uint64][]flute.Need{}
	var bytes int64
	for toi, demand := range g.demand {
		state := rs.files[toi]
		if state == nil || rs.ctx.Err() != nil {
			continue
		}
		if planned, symbols := demand.Plan(state.allowance); symbols > 0 {
			needs[toi], g.sent[toi], state.sending = planned, symbols, g
			state.allowance -= symbols
			bytes += symbols * state.symbolSize
		}
	}
	rs.bytes.Add(uint64(bytes))
	rs.cfg.Logger.Debug("gathered repair needs", "receivers", len(g.askers), "files", len(g.demand), "took", time.Since(g.started), "multicast_bytes", bytes)
	g.demand, g.askers = nil, nil
	return needs
}

func (rs *rounds) finish(g *round, err error) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	number := rs.count.Add(1)
	for toi := range g.sent {
		state := rs.files[toi]
		if state.sending = nil; err == nil {
			state.lastRound, state.lastEnded = number, time.Now()
		}
	}
	if err != nil {
		clear(g.sent)
		if rs.ctx.Err() == nil {
			rs.cfg.Logger.Warn("multicast repair failed; receivers will use unicast", "error", err)
		}
	}
}

// sweep forgets the files that the Source has dropped, once their number could matter.
func (rs *rounds) sweep() {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if len(rs.files) < rs.sweepAt {
		return
	}
	for toi, state := range rs.files {
		if f, _, ok := rs.cfg.Source.Lookup(state.location); state.sending == nil && (!ok || f.TOI != toi) {
			delete(rs.files, toi)
		}
	}
	rs.sweepAt = 2*len(rs.files) + 1024
}

// await gives every ask its verdict, and returns the number of rounds that are over.
func (rs *rounds) await(ctx context.Context, asks []ask) uint64 {
	for i := range asks {
		if a := &asks[i]; a.verdict == "" {
			select {
			case <-a.round.over:
				a.verdict = Decide(a.symbols, a.round.sent[a.toi])
			case <-ctx.Done():
				a.verdict = repair.Wait
			}
		}
	}
	rs.mu.Lock()
	defer rs.mu.Unlock()
	rs.waiting--
	rs.waitingFiles -= len(asks)
	return rs.count.Load()
}

// Decide gives the verdict for a receiver that asked for some symbols of a file,
// of which a round sent some. One whose needs were mostly not shared would gain
// nothing by asking again.
func Decide(asked, sent int64) repair.Verdict {
	if sent > 0 && 2*sent >= asked {
		return repair.Multicast
	}
	return repair.Unicast
}
