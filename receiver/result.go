package receiver

import "time"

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

	// ProgressAt is when a file last came closer to the folder, or zero.
	ProgressAt time.Time
	Mode       string // how the sockets are read
}

// Stats returns the counts so far.
func (r *Receiver) Stats() Stats {
	r.enter()
	defer r.mu.Unlock()
	s, packets, sockets := r.stats, r.machine.Stats(), r.listener.Stats()
	s.Packets, s.Malformed, s.Foreign = packets.Packets, packets.Malformed, packets.Foreign
	s.Undescribed, s.BadFDTs = packets.Undescribed, packets.BadFDTs+packets.ExpiredFDTs
	s.KernelDrops, s.Truncated, s.Mode = sockets.KernelDrops, sockets.Truncated, sockets.Mode
	s.Active = r.live
	for o := range r.allObjects {
		held, total := o.asm.Held()
		s.MissingBytes += (total - held) * int64(o.file.OTI.SymbolLength)
	}
	if r.finisher.pending > 0 {
		s.ProgressAt = r.now
	}
	return s
}

// resultQueue hands results to OnFile in order, outside the lock.
type resultQueue struct {
	waiting []Result
	running bool
}

func (r *Receiver) emit(res Result) {
	if res.Status.Delivered() {
		r.stats.Delivered++
		r.stats.ProgressAt = r.now
	} else {
		r.stats.Undelivered++
	}
	if r.cfg.OnFile == nil {
		return
	}
	q := &r.results
	if q.waiting = append(q.waiting, res); !q.running {
		q.running = true
		r.tasks.Go(r.callOnFile)
	}
}

func (r *Receiver) callOnFile() {
	for {
		r.mu.Lock()
		batch := r.results.waiting
		r.results = resultQueue{running: len(batch) > 0}
		r.finisher.room.Broadcast()
		r.mu.Unlock()
		if len(batch) == 0 {
			return
		}
		for _, res := range batch {
			r.cfg.OnFile(res)
		}
	}
}
