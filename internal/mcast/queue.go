package mcast

import (
	"iter"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// slotSize holds any datagram or GRO read. The odd part keeps the starts of
	// slots, where small datagrams land, in different cache sets.
	slotSize  = 64<<10 + 1536
	chunkSize = 16 * slotSize
	// chunkItems bounds the bookkeeping for a chunk of tiny datagrams.
	chunkItems = 2048
	cacheLine  = 64
	// batchesAtOnce are made whenever the queue grows deeper than ever before.
	batchesAtOnce = 256
)

// Datagrams is one datagram, or several from one source that lie end to end.
type Datagrams struct {
	Source, Dest netip.AddrPort
	Data         []byte
	// Segment is the length of each datagram; the last may be shorter. 0 means
	// that Data is one datagram, perhaps empty.
	Segment int

	stamp int64 // of the last, in Unix nanoseconds
}

// Age returns how long ago the last datagram reached this machine. It is 0
// before [Listener.Stamp], and where a step of the clock has made it unknown.
func (d *Datagrams) Age(now time.Time) time.Duration {
	if age := time.Duration(now.UnixNano() - d.stamp); age > 0 && age < time.Minute {
		return age
	}
	return 0
}

// All yields each datagram.
func (d *Datagrams) All() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		data := d.Data
		for ; d.Segment > 0 && len(data) > d.Segment; data = data[d.Segment:] {
			if !yield(data[:d.Segment]) {
				return
			}
		}
		yield(data)
	}
}

// A Batch is what one read brought, in order of arrival.
type Batch struct {
	Items []Datagrams

	queue  *queue
	socket *socket
	chunk  *chunk
	bytes  int64
}

// Release returns the batch's memory to its Listener. Call it once, and use
// neither the batch nor its data afterwards.
func (b *Batch) Release() {
	q, c := b.queue, b.chunk
	q.mu.Lock()
	defer q.mu.Unlock()
	q.waiting.Add(-b.bytes)
	q.spare = append(q.spare, b)
	c.held--
	if c.held == 0 && c != q.current {
		q.free = append(q.free, c)
	}
	select {
	case q.released <- struct{}{}:
	default:
	}
}

// A chunk is memory that consecutive batches share, so that a trickle of
// datagrams takes no more of the queue than its bytes.
type chunk struct {
	data  []byte
	items []Datagrams
	used  int
	held  int // batches not yet released; guarded by queue.mu
}

func (c *chunk) full() bool { return len(c.data)-c.used < slotSize || len(c.items) >= chunkItems }

// A queue carries batches from the sockets' readers to the consumer. A reader
// calls begin, adds datagrams, and calls commit; it must not block in between.
// When the queue is full, begin waits, and the socket's buffer takes the strain.
type queue struct {
	batches  chan *Batch
	turn     chan struct{} // holds a token from begin to commit
	released chan struct{}
	first    int          // the open batch's first item
	waiting  atomic.Int64 // bytes in batches not yet released, and 1 while the consumer reads for itself

	mu      sync.Mutex
	current *chunk   // written only in a reader's turn
	free    []*chunk // a stack, so that the memory used last is used next
	spare   []*Batch
	unmade  int // chunks are made when first needed
}

func newQueue(bytes int) *queue {
	chunks := max(2, (bytes+chunkSize-slotSize-1)/(chunkSize-slotSize))
	return &queue{
		batches:  make(chan *Batch, chunks*chunkItems),
		turn:     make(chan struct{}, 1),
		released: make(chan struct{}, 1),
		unmade:   chunks,
	}
}

// begin opens a batch with at least a slot of room, unless stop closes first.
func (q *queue) begin(stop <-chan struct{}) bool {
	select {
	case q.turn <- struct{}{}:
	case <-stop:
		return false
	}
	for !q.makeRoom() {
		select {
		case <-q.released:
		case <-stop:
			<-q.turn
			return false
		}
	}
	q.first = len(q.current.items)
	return true
}

func (q *queue) makeRoom() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	switch c := q.current; {
	case c != nil && c.held == 0:
	case c != nil && !c.full():
		return true
	case len(q.free) > 0:
		last := len(q.free) - 1
		q.current, q.free = q.free[last], q.free[:last]
	case q.unmade > 0:
		q.unmade--
		q.current = &chunk{data: make([]byte, chunkSize)}
	default:
		return false
	}
	q.current.used, q.current.items = 0, q.current.items[:0]
	return true
}

// room returns the memory that the open batch may read into.
func (q *queue) room() []byte { return q.current.data[q.current.used:] }

// adopt adds datagrams that were read into room. A large read stays where it
// is; a small one moves down, to leave no gap.
func (q *queue) adopt(d Datagrams) {
	if len(d.Data) < slotSize/2 {
		q.add(d)
		return
	}
	c := q.current
	c.used = len(c.data) - cap(d.Data) + len(d.Data)
	c.items = append(c.items, d)
}

// add copies datagrams to the end of the open batch, and joins a single one to
// the run before it where it can, as GRO would have.
func (q *queue) add(d Datagrams) {
	c := q.current
	n := len(d.Data)
	if len(c.items) > q.first && d.Segment == 0 && n > 0 {
		run := &c.items[len(c.items)-1]
		size := run.Segment
		if size == 0 {
			size = len(run.Data)
		}
		if n <= size && len(run.Data)%size == 0 && run.Source == d.Source {
			run.Data, run.Segment, run.stamp = append(run.Data, d.Data...), size, d.stamp
			c.used += n
			return
		}
	}
	d.Data = append(c.data[c.used:c.used], d.Data...)
	c.used += n
	c.items = append(c.items, d)
}

// commit hands the open batch to the consumer, unless it is empty.
func (q *queue) commit(from *socket) {
	if c := q.current; len(c.items) > q.first {
		c.used = (c.used + cacheLine - 1) &^ (cacheLine - 1)
		q.batches <- q.newBatch(from, c) // never blocks: the channel has a place for every item
	}
	<-q.turn
}

func (q *queue) newBatch(from *socket, c *chunk) *Batch {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.spare) == 0 {
		fresh := make([]Batch, batchesAtOnce)
		for i := range fresh {
			q.spare = append(q.spare, &fresh[i])
		}
	}
	last := len(q.spare) - 1
	b := q.spare[last]
	q.spare = q.spare[:last]
	c.held++
	b.queue, b.socket, b.chunk, b.Items = q, from, c, c.items[q.first:len(c.items):len(c.items)]
	b.bytes = 0
	for i := range b.Items {
		b.bytes += int64(len(b.Items[i].Data))
	}
	q.waiting.Add(b.bytes)
	return b
}
