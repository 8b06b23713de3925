package receiver

import (
	"sync/atomic"
	"time"

	"example.com/flutecast/receiver/internal/loop"
)

// Status is what became of a file.
type Status string

// The first three are deliveries.
const (
	Verified   Status = "verified"   // published, and equal to the sender's digest
	Unverified Status = "unverified" // published whole; the sender gave no digest
	Unchanged  Status = "unchanged"  // the folder already had this version
	Incomplete Status = "incomplete" // symbols or a description are missing
	Corrupt    Status = "corrupt"    // it came whole, but is not what was described
	Refused    Status = "refused"    // by a limit, a key or what lies at its path
	Failed     Status = "failed"     // this machine could not store it
)

// Delivered reports whether the file is in the folder.
func (s Status) Delivered() bool { return s == Verified || s == Unverified || s == Unchanged }

// Result is one file's outcome.
type Result struct {
	Location string // its Content-Location; empty if no FDT named it
	Path     string // under Config.Dir; empty if the location leads nowhere
	Size     int64
	Status   Status
	Digest   string // the one that was checked, such as "xxh64:0123456789abcdef"
	TSI, TOI uint64

	Symbols          int64 // source symbols that the file has
	ReceivedSymbols  int64 // useful symbols that came by multicast
	RecoveredSymbols int64 // source symbols that FEC supplied
	RepairedBytes    int64 // that came by unicast
	Elapsed          time.Duration
	Err              error // why it was not delivered

	tree *Tree // set in one that is for OnTree
}

// Stats counts since New.
type Stats struct {
	Packets     uint64 // datagrams that were looked at
	Malformed   uint64 // not ALC, or at odds with their file's description
	Foreign     uint64 // of sessions that were not joined
	Undescribed uint64 // dropped while waiting for an FDT
	BadFDTs     uint64 // unreadable, expired or past a limit
	Dropped     uint64 // by Config.Drop
	KernelDrops uint64 // lost on this machine, not on the network
	Truncated   uint64 // reads that did not fit their buffer

	ReceivedBytes int64 // in useful symbols by multicast
	RepairedBytes int64 // by unicast
	Delivered     int   // results, by whether the file was
	Undelivered   int
	Active        int   // files under way
	MissingBytes  int64 // that those still lack
	Trees         int   // sessions whose links, folders and deletions are still to come

	// Current is the location of the file or stream under way that was added to last. CurrentBytes
	// is how much of it has come, of CurrentSize, which is negative for a stream of unknown length.
	Current                   string
	CurrentBytes, CurrentSize int64

	// ProgressAt is when a file last came closer to the folder, or zero.
	ProgressAt time.Time
	Mode       string // how the sockets are read
}

// Stats returns the counts so far.
func (r *Receiver) Stats() Stats {
	r.loop.Enter()
	defer r.loop.Leave()
	in, packets, sockets := r.intake, r.sessions.machine.Stats(), r.listener.Stats()
	s := Stats{
		Packets: packets.Packets, Malformed: packets.Malformed, Foreign: packets.Foreign,
		Undescribed: packets.Undescribed, BadFDTs: packets.BadFDTs + packets.ExpiredFDTs, Dropped: r.dropped,
		KernelDrops: sockets.KernelDrops, Truncated: sockets.Truncated, Mode: sockets.Mode,
		ReceivedBytes: in.receivedBytes, RepairedBytes: in.repairedBytes, Active: in.live, ProgressAt: in.progressAt,
		Delivered: r.results.delivered, Undelivered: r.results.undelivered,
	}
	var current *object
	for o := range in.all {
		if s.MissingBytes += o.missingBytes(); current == nil || o.ahead(current) {
			current = o
		}
	}
	if current != nil {
		s.Current, s.CurrentSize = current.File.Location, current.File.OTI.TransferLength
		s.CurrentBytes = max(s.CurrentSize-current.missingBytes(), 0)
	}
	for _, f := range in.streams.live {
		if f.open() {
			s.Active, s.MissingBytes = s.Active+1, s.MissingBytes+max(f.size-f.chain.Offset, 0)
			if f.out != nil {
				s.Current, s.CurrentBytes, s.CurrentSize = f.result.Location, f.chain.Offset, f.size
			}
		}
	}
	for g := range r.sessions.origins {
		if g.trees.pending() {
			s.Trees++
		}
	}
	if r.store.Pending() > 0 {
		s.ProgressAt = r.loop.Now()
	} else if r.results.deliveredAt.After(s.ProgressAt) {
		s.ProgressAt = r.results.deliveredAt
	}
	return s
}

// ahead reports whether o gained a symbol more lately than other, or else was described first.
func (o *object) ahead(other *object) bool {
	begun := func(o *object) bool { return o.received+o.repaired > 0 }
	switch {
	case begun(o) != begun(other):
		return begun(o)
	case begun(o) && !o.activeAt.Equal(other.activeAt):
		return o.activeAt.After(other.activeAt)
	}
	return o.sequence < other.sequence
}

// resultQueue hands results to OnFile in order, outside the loop.
type resultQueue struct {
	loop    *loop.Loop
	onFile  func(Result)
	onTree  func(Tree)
	waiting []Result
	after   []func() // once those have been given
	running bool
	beganAt atomic.Pointer[time.Time] // of the call that is running

	delivered, undelivered int
	deliveredAt            time.Time
}

func (q *resultQueue) add(res Result) {
	if res.Status.Delivered() {
		q.delivered++
		q.deliveredAt = q.loop.Now()
	} else {
		q.undelivered++
	}
	if q.onFile != nil {
		q.push(res)
	}
}

func (q *resultQueue) addTree(t Tree) {
	if q.onTree != nil {
		q.push(Result{tree: &t})
	}
}

func (q *resultQueue) push(res Result) {
	if q.waiting = append(q.waiting, res); !q.running {
		q.running = true
		q.beganAt.Store(new(time.Now()))
		q.loop.Go(q.drain)
	}
}

// then calls f in the loop, once OnFile has had the last result that was added in this turn.
func (q *resultQueue) then(f func()) {
	if q.onFile == nil {
		f()
	} else {
		q.after = append(q.after, f)
	}
}

func (q *resultQueue) drain() {
	for after := []func(){}; ; {
		q.loop.Enter()
		for _, f := range after {
			f()
		}
		batch := q.waiting
		after = q.after
		q.waiting, q.after, q.running = nil, nil, len(batch) > 0
		q.loop.Wake()
		q.loop.Leave()
		if len(batch) == 0 {
			return
		}
		for _, res := range batch {
			if q.beganAt.Store(new(time.Now())); res.tree != nil {
				q.onTree(*res.tree)
			} else {
				q.onFile(res)
			}
		}
	}
}
