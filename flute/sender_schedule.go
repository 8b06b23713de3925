package flute

import (
	"errors"
	"maps"
	"slices"
	"time"
)

// schedule decides which file goes next. Files wait in a queue for their
// priority and size class. The highest priority has the link, and its classes
// share it by bytes, so a small file never waits for a large one, none starves,
// and files of like size keep their order.
type schedule struct {
	queues  []*queue
	clock   int64     // bytes served of the queue that went last
	resting []*object // between rounds
	restAt  time.Time // when the first of those is due
}

const repairClass = -1 // goes before the files of its priority

func sizeClass(o *object) (class int) {
	for size := int64(1 << 20); o.File.OTI.TransferLength > size && class < 3; size *= 16 {
		class++
	}
	return class
}

type queue struct {
	priority, class int
	served          int64
	current         *object // has had some of its windows
	fresh, repeats  fifo
	jobs            []*repairJob
	window          *window
	content         Content // current's, kept open between its windows
}

type fifo []*object

func (f *fifo) push(o *object) { *f = append(*f, o) }

// head returns the first object that was not removed, or nil.
func (f *fifo) head() *object {
	for len(*f) > 0 && (*f)[0].removed {
		f.pop()
	}
	if len(*f) == 0 {
		return nil
	}
	return (*f)[0]
}

func (f *fifo) pop() {
	(*f)[0] = nil
	*f = (*f)[1:]
}

// next returns the list to take from: a first round goes before a repeat.
func (q *queue) next() *fifo {
	if q.fresh.head() != nil {
		return &q.fresh
	}
	return &q.repeats
}

func (q *queue) empty() bool {
	return q.window == nil && q.current == nil && len(q.jobs) == 0 && q.next().head() == nil
}

func (s *schedule) queueOf(priority, class int) *queue {
	for _, q := range s.queues {
		if q.priority == priority && q.class == class {
			return q
		}
	}
	q := &queue{priority: priority, class: class, served: s.clock}
	s.queues = append(s.queues, q)
	return q
}

func (s *schedule) pick() (best *queue) {
	s.queues = slices.DeleteFunc(s.queues, (*queue).empty)
	for _, q := range s.queues {
		if best == nil || q.before(best) {
			best = q
		}
	}
	if best != nil && best.class != repairClass {
		s.clock = best.served
	}
	return best
}

func (q *queue) before(other *queue) bool {
	switch {
	case q.priority != other.priority:
		return q.priority > other.priority
	case q.served == other.served || min(q.class, other.class) == repairClass:
		return q.class < other.class
	}
	return q.served < other.served
}

// wakeRested queues the objects whose next round is due, and returns when the next one is.
func (s *schedule) wakeRested(now time.Time) time.Time {
	if len(s.resting) > 0 && !now.Before(s.restAt) {
		resting := s.resting
		s.resting = nil
		for _, o := range resting {
			s.requeue(o, now)
		}
	}
	return s.restAt
}

func (s *schedule) requeue(o *object, now time.Time) {
	due := o.roundAt.Add(o.Interval)
	if !now.Before(due) {
		s.queueOf(o.Priority, sizeClass(o)).repeats.push(o)
		return
	}
	if len(s.resting) == 0 || due.Before(s.restAt) {
		s.restAt = due
	}
	s.resting = append(s.resting, o)
}

// serve gives a queue its turn, and reports whether b has room left.
func (s *Sender) serve(q *queue, b *Batch, now time.Time) bool {
	if q.window == nil {
		q.window = newWindow(&s.cfg, &s.protection)
		if q.class == repairClass {
			q.loadRepair()
		} else {
			s.loadRounds(q, b, now)
		}
		q.window.encode(b.limit >= fastBatch)
	}
	w := q.window
	for _, p := range w.parts {
		if p.table != nil && !p.removed && q.class != repairClass && !p.File.Unhashed() {
			s.refresh(p.table, now)
		}
	}
	if len(s.outbox) > 0 {
		return true
	}
	before, sifted := len(b.Data), len(w.parts) > 0 && w.parts[0].Sieve != nil
	done := w.emit(b)
	q.served += int64(len(b.Data) - before)
	if done {
		s.finishWindow(q, b, now)
	}
	// A sieve may leave out gigabytes, and the caller should not have to wait for them all.
	return done && b.Postponed == nil && (!sifted || len(b.Data) > before)
}

// loadRounds fills a window with the next blocks of one file, or with several
// one-block files, so that a burst of loss is spread over those too.
func (s *Sender) loadRounds(q *queue, b *Batch, now time.Time) {
	w := q.window
	if q.current != nil {
		o := q.current
		w.partOf(o).content, q.content = q.content, nil
		if o.removed || !w.addBlocks(o) {
			q.current = nil
		}
		return
	}
	for len(w.lanes) < maxLanes {
		list := q.next()
		o := list.head()
		if o == nil || len(w.parts) > 0 && !shares(o) {
			return
		}
		if o.table == nil {
			s.newTable(*list)
		}
		list.pop()
		o.nextBlock, o.progress, o.roundAt = 0, 0, now
		w.partOf(o).opens = !o.File.Unhashed() && s.lead(o, now) && s.plain(o.File.OTI)
		if !o.announced {
			o.announced = true
			b.Events = append(b.Events, o.event(Started))
		}
		if w.addBlocks(o) {
			q.current = o
		}
		if !shares(o) {
			return
		}
	}
}

func shares(o *object) bool {
	return o.File.OTI.TransferLength <= sharedBytes && o.File.OTI.Partition().Blocks() <= 1 &&
		(o.Plan.Repair > 0 || o.Plan.Copies > 1)
}

func (s *Sender) finishWindow(q *queue, b *Batch, now time.Time) {
	w := q.window
	if w.encoding.Wait(); q.current != nil && w.parts[0].err == nil {
		q.content, w.parts[0].content = w.parts[0].content, nil
	}
	w.closeParts()
	for _, p := range w.parts {
		switch {
		case p.removed:
		case errors.Is(p.err, ErrNotNow):
			if b.Postponed = p.err; !p.isRepair { // receivers ask for a repair again
				q.current = nil
				q.repeats.push(p.object)
			}
		case p.err != nil:
			failure := p.event(Failed)
			failure.Err = p.err
			b.Events = append(b.Events, failure)
			s.remove(p.object)
			s.unlist(p.File.Location)
		case p.endsRound:
			s.finishRound(p.object, b, now)
		}
	}
	if w.job != 0 {
		b.Events = append(b.Events, Event{Kind: Repaired, Job: w.job})
	}
	w.release()
	q.window = nil
}

func (s *Sender) finishRound(o *object, b *Batch, now time.Time) {
	_, repairs := o.roundSymbols(o.File.OTI.Partition().K(0))
	o.RepairSent, o.roundRepair = o.RepairSent+max(repairs, o.roundRepair), 0
	if o.Sieve != nil {
		s.finishSieve(o, now)
	}
	o.RoundsDone++
	b.Events = append(b.Events, o.event(RoundSent))
	if o.RoundsDone == 1 {
		s.logSent(o)
	}
	if !o.finished() {
		s.requeue(o, now)
		return
	}
	s.pending--
	b.Events = append(b.Events, o.event(Sent))
	s.trail(o.table, now)
	if s.cfg.Forget {
		s.forget(o)
	}
}

// roundSymbols returns how many source and repair symbols a block sends in this
// round. A Raptor repeat is all repair, since then every packet helps everyone.
func (o *object) roundSymbols(k int) (source, repair int) {
	if o.RoundsDone > 0 && o.Plan.Repair > 0 && o.File.OTI.ID.IsRaptor() && 2*k+o.Plan.Repair <= o.File.OTI.MaxESI() {
		return 0, k + o.Plan.Repair
	}
	return k, o.Plan.Repair
}

type repairJob struct {
	id     uint64
	blocks []repairBlock
}

type repairBlock struct {
	*object
	Need
}

// Repair queues what receivers lack, by TOI, ahead of other data. Needs that
// name nothing in the session are left out. A Repaired event carries the number returned.
func (s *Sender) Repair(needs map[uint64][]Need) uint64 {
	s.jobs++
	job := &repairJob{id: s.jobs}
	priority := 0
	for _, toi := range slices.Sorted(maps.Keys(needs)) {
		o := s.byTOI[toi]
		if o == nil {
			continue
		}
		part := o.File.OTI.Partition()
		for _, need := range needs[toi] {
			k := part.K(need.SBN)
			need.ESIs = slices.DeleteFunc(slices.Clone(need.ESIs), func(esi int) bool { return esi < 0 || esi >= k })
			if k > 0 && (need.Count > 0 || len(need.ESIs) > 0) {
				job.blocks = append(job.blocks, repairBlock{o, need})
			}
		}
		priority = max(priority, o.Priority)
	}
	q := s.queueOf(priority, repairClass)
	q.jobs = append(q.jobs, job)
	return job.id
}

func (q *queue) loadRepair() {
	w, job := q.window, q.jobs[0]
	for bytes := 0; len(job.blocks) > 0 && len(w.lanes) < maxLanes && bytes < repairWindowBytes; job.blocks = job.blocks[1:] {
		if b := job.blocks[0]; !b.removed {
			bytes += w.addRepair(b) * b.File.OTI.SymbolLength
		}
	}
	if len(job.blocks) == 0 {
		w.job, q.jobs = job.id, q.jobs[1:]
	}
}
