// Package window decides how far a stream may run ahead of its receivers, and
// when one of them is given up. It is given the time.
package window

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"example.com/flutecast/internal/stream"
	"example.com/flutecast/internal/units"
)

const (
	maxMembers = 1 << 16
	// rollGrace is how long the start is kept once the number wanted have reported: for more
	// that answered the roll, and for any that might stand in for one that has failed.
	rollGrace = 2 * time.Second
)

// Member is a receiver that has reported on the stream.
type Member struct {
	stream.Progress
	Address netip.Addr
	movedAt time.Time
	told    bool // that it will get no more
}

func (m *Member) live() bool { return !m.Done && m.Failure == "" }

// Config sets up a [Window].
type Config struct {
	// Patience is how long a receiver is waited for that makes no progress, or has not shown up.
	Patience time.Duration
	// Unheld waits for nobody: the oldest piece goes when room is needed.
	Unheld bool
	// OnFailure is told of each member that fails. It may call the Window.
	OnFailure func(Member)
}

// Window is the pieces that a sender holds. It is safe for concurrent use.
type Window struct {
	cfg     Config
	changed chan struct{}

	mu       sync.Mutex
	members  map[string]*Member
	first    uint64  // the oldest piece that is held
	sizes    []int64 // from it on
	bytes    int64
	ended    bool      // the last piece is among them
	busyAt   time.Time // when a piece last left, or was waiting to
	enoughAt time.Time // when as many had reported as are wanted
	started  bool      // nobody more is waited for
	broken   string
}

// New returns an empty window.
func New(cfg Config) *Window {
	return &Window{cfg: cfg, changed: make(chan struct{}, 1), members: map[string]*Member{}}
}

// Changed has a value after a report.
func (w *Window) Changed() <-chan struct{} { return w.changed }

func (w *Window) next() uint64 { return w.first + uint64(len(w.sizes)) }

// Add notes the next piece, which takes so many bytes of disk.
func (w *Window) Add(size int64, last bool, now time.Time) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, m := range w.members {
		if m.Pieces == w.next() { // it had nothing to do
			m.movedAt = now
		}
	}
	w.sizes, w.bytes, w.ended, w.busyAt = append(w.sizes, size), w.bytes+size, last, now
}

// Report takes a receiver's progress.
func (w *Window) Report(p stream.Progress, from netip.Addr, now time.Time) (reply stream.Reply) {
	var failed []Member
	defer func() { w.tell(failed) }()
	w.mu.Lock()
	defer w.mu.Unlock()
	select {
	case w.changed <- struct{}{}:
	default:
	}
	m := w.members[p.Receiver]
	switch {
	case m == nil && len(w.members) >= maxMembers:
		return stream.Reply{Failure: fmt.Sprintf("the sender has over %d receivers", maxMembers)}
	case m == nil:
		m = &Member{movedAt: now}
		w.members[p.Receiver] = m
	case m.Failure != "":
		m.told = true
		return stream.Reply{Failure: m.Failure}
	case m.Done:
		return reply
	}
	if p.Pieces > m.Pieces || p.Written > m.Written || p.Fetched > m.Fetched {
		m.movedAt = now
	}
	m.Progress, m.Address = p, from
	m.Done = p.Done && p.Failure == "" && w.ended && p.Pieces == w.next()
	switch {
	case !m.live():
	case w.broken != "":
		m.told = true
		return stream.Reply{Failure: stream.BrokeOff(w.broken)}
	case p.Pieces == 0 && w.first > 0:
		m.Failure = "joined too late: the sender no longer has the start of the stream"
	case p.Pieces < w.first:
		m.Failure = "fell too far behind: the sender waits for receivers only under --wait-for"
	}
	if m.Failure != "" {
		m.told, failed = true, append(failed, *m)
	}
	return stream.Reply{Failure: m.Failure}
}

func (w *Window) tell(failed []Member) {
	for _, m := range failed {
		w.cfg.OnFailure(m)
	}
}

// Audience is whom the start of the stream is kept for.
type Audience struct {
	Wanted   int // that must confirm it
	Enrolled int // that have answered the roll
}

// State is what the sender may do.
type State struct {
	First uint64 // the pieces before it can go
	Room  bool   // for another piece
	// Over says that nobody is left to wait for: each member is done or has failed.
	Over bool
}

// Advance gives up on members that stall, and lets go of the pieces that all others
// have. sending says that a piece has yet to leave, which is no receiver's fault.
func (w *Window) Advance(a Audience, sending bool, now time.Time) State {
	var failed []Member
	defer func() { w.tell(failed) }()
	w.mu.Lock()
	defer w.mu.Unlock()
	if sending {
		w.busyAt = now
	}
	needed, live := w.next(), 0
	for _, m := range w.members {
		if m.live() && (m.Pieces < w.next() || w.ended) && min(now.Sub(m.movedAt), now.Sub(w.busyAt)) >= w.cfg.Patience {
			m.Failure = fmt.Sprintf("stalled: it wrote nothing for %v, after %s, so the sender gave up on it", w.cfg.Patience, units.FormatSize(m.Written))
			failed = append(failed, *m)
		}
		if m.live() {
			needed, live = min(needed, m.Pieces), live+1
		}
	}
	w.started = w.started || w.gathered(a, now)
	// The newest piece stays, so that there is an FDT to repeat while the input is idle.
	for len(w.sizes) > 1 && (w.started && w.first < needed && !w.cfg.Unheld || w.cfg.Unheld && !w.ended && w.full()) {
		w.first, w.bytes, w.sizes = w.first+1, w.bytes-w.sizes[0], w.sizes[1:]
	}
	return State{First: w.first, Room: !w.full(), Over: w.started && live == 0 && (w.ended || !w.cfg.Unheld)}
}

func (w *Window) full() bool {
	return w.bytes+stream.MaxPiece > stream.WindowBytes || len(w.sizes) >= stream.WindowPieces
}

// gathered reports whether all have shown up, or have been waited for long enough.
func (w *Window) gathered(a Audience, now time.Time) bool {
	if w.cfg.Unheld {
		return w.ended && now.Sub(w.busyAt) >= w.cfg.Patience
	}
	if len(w.members) < a.Wanted {
		return (w.full() || w.ended) && now.Sub(w.busyAt) >= w.cfg.Patience
	}
	if w.enoughAt.IsZero() {
		w.enoughAt = now
	}
	able := 0
	for _, m := range w.members {
		if m.Failure == "" {
			able++
		}
	}
	return able >= max(a.Wanted, a.Enrolled) || now.Sub(w.enoughAt) >= rollGrace
}

// Break makes every later report fail with this reason.
func (w *Window) Break(reason string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.broken = reason
}

// Told reports whether every member knows that it will get no more.
func (w *Window) Told() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, m := range w.members {
		if !m.Done && !m.told {
			return false
		}
	}
	return true
}

// Members lists them, by name.
func (w *Window) Members() (all []Member) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, m := range w.members {
		all = append(all, *m)
	}
	slices.SortFunc(all, func(a, b Member) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), a.Address.Compare(b.Address), cmp.Compare(a.Receiver, b.Receiver))
	})
	return all
}
