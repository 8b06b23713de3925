package core

import (
	"context"
	"maps"
	"slices"
	"sync"

	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/internal/server/store"
	"example.com/flutecast/mcdata/wire"
)

const (
	// maxQueued live events may wait for a client. Past that its stream ends,
	// and it resumes from the database: nobody ever waits for a slow client.
	maxQueued = 8192
	// maxStreams is how many streams a user may hold; a new one ends the oldest.
	maxStreams  = 16
	backlogPage = 200
)

// StreamOptions says where a stream starts and what it is for.
type StreamOptions struct {
	// After is the last event that the client has seen. Without it (negative)
	// the stream starts with the requests that are still open.
	After int64
	// ReportsOnly is for a client that sends and does not receive.
	ReportsOnly bool
	// Multicast says that the client can join MBMS sessions.
	Multicast bool
	// Answers says that the client reports on requests, and does not just watch them.
	Answers bool
}

// Stream is one client's view of its user's events.
type Stream struct {
	service *Service
	user    string
	options StreamOptions
	end     context.CancelFunc
	ctx     context.Context

	cursor, head int64 // the backlog is what lies between
	ready        bool
	overtaken    map[int64]bool // urgent requests of a long backlog, sent ahead of it

	wake  chan struct{}
	queue []*wire.Event // guarded by the hub's lock
}

// hub hands live events to the open streams.
type hub struct {
	mu      sync.Mutex
	head    int64 // the last stored event that was published
	streams map[string][]*Stream
}

func (h *hub) publish(users []string, e wire.Event) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.head = max(h.head, e.ID)
	for _, user := range users {
		for _, st := range h.streams[user] {
			switch {
			case st.options.ReportsOnly && e.Reports == nil:
			case len(st.queue) >= maxQueued:
				st.end()
			case st.ctx.Err() == nil:
				st.queue = append(st.queue, &e)
				select {
				case st.wake <- struct{}{}:
				default:
				}
			}
		}
	}
}

// users lists those that have had a stream.
func (h *hub) users() []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Collect(maps.Keys(h.streams))
}

// clients counts the user's clients that answer requests.
func (h *hub) clients(user string) (n int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, st := range h.streams[user] {
		if st.options.Answers {
			n++
		}
	}
	return n
}

// emit stores an event and publishes it once it is durable.
func (s *Service) emit(tx *store.Tx, e wire.Event, users ...string) error {
	e.ID = tx.Next()
	for _, user := range users {
		if err := tx.AddEvent(user, &e); err != nil {
			return err
		}
	}
	tx.After(func() { s.hub.publish(users, e) })
	return nil
}

// Notify sends an event that is not stored to those users that are connected.
func (s *Service) Notify(users []string, e wire.Event) { s.hub.publish(users, e) }

// Listener returns the user's newest stream that receives requests, or nil.
func (s *Service) Listener(user string) *Stream {
	s.hub.mu.Lock()
	defer s.hub.mu.Unlock()
	for _, st := range slices.Backward(s.hub.streams[user]) {
		if !st.options.ReportsOnly {
			return st
		}
	}
	return nil
}

// Connected reports whether a client of the user is receiving requests.
func (s *Service) Connected(user string) bool { return s.Listener(user) != nil }

// Streams counts the open streams.
func (s *Service) Streams() (n int) {
	s.hub.mu.Lock()
	defer s.hub.mu.Unlock()
	for _, streams := range s.hub.streams {
		n += len(streams)
	}
	return n
}

// Multicast reports whether the stream's client can join MBMS sessions.
func (st *Stream) Multicast() bool { return st.options.Multicast }

// Subscribe opens a stream. The caller must close it.
func (s *Service) Subscribe(u *directory.User, o StreamOptions) *Stream {
	st := &Stream{service: s, user: u.ID, options: o, wake: make(chan struct{}, 1)}
	st.ctx, st.end = context.WithCancel(s.ctx)
	if !o.ReportsOnly {
		s.presence.settle(u.ID)
	}
	s.hub.mu.Lock()
	defer s.hub.mu.Unlock()
	st.head, st.cursor = s.hub.head, o.After
	if o.After < 0 || o.After > st.head { // the latter comes from another database
		st.cursor, st.options.After = 0, st.head
	}
	streams := s.hub.streams[u.ID]
	if len(streams) >= maxStreams {
		streams[0].end()
		streams = slices.Delete(streams, 0, 1)
	}
	s.hub.streams[u.ID] = append(streams, st)
	return st
}

// Close ends the stream.
func (st *Stream) Close() {
	st.end()
	h := &st.service.hub
	h.mu.Lock()
	defer h.mu.Unlock()
	h.streams[st.user] = slices.DeleteFunc(h.streams[st.user], func(other *Stream) bool { return other == st })
}

// Done is closed when the server ends the stream. The client should resume it.
func (st *Stream) Done() <-chan struct{} { return st.ctx.Done() }

// Wake is ready when Take may have something new.
func (st *Stream) Wake() <-chan struct{} { return st.wake }

// Take returns the next events without waiting: the backlog, a Ready, and then
// live ones. It returns none when the client has caught up.
func (st *Stream) Take() (events []wire.Event, err error) {
	s := st.service
	for live := false; len(events) == 0 && !live; {
		if live = st.ready; live {
			events = st.dequeue(func(*wire.Event) bool { return true })
		} else if events, err = st.backlog(); err != nil {
			return nil, err
		}
		events = slices.DeleteFunc(events, func(e wire.Event) bool {
			return e.Request != nil && s.Directory().Withheld(st.user, e.Request) != ""
		})
	}
	for i, e := range events {
		if e.Request != nil {
			events[i].Request = s.copyFor(st.user, e.Request)
		}
	}
	return events, nil
}

// dequeue takes the live events that are wanted.
func (st *Stream) dequeue(wanted func(*wire.Event) bool) (events []wire.Event) {
	st.service.hub.mu.Lock()
	defer st.service.hub.mu.Unlock()
	var rest []*wire.Event
	for _, e := range st.queue {
		if wanted(e) {
			events = append(events, *e)
		} else {
			rest = append(rest, e)
		}
	}
	st.queue = rest
	return events
}

// backlog returns the next page of stored events. If more follow, urgent requests
// go ahead of it. They carry no ID, since the stream must not resume after them.
func (st *Stream) backlog() ([]wire.Event, error) {
	db, requestsAfter := st.service.Store, st.cursor
	if st.options.ReportsOnly {
		requestsAfter = st.head
	}
	page, err := db.Backlog(st.user, requestsAfter, max(st.cursor, st.options.After), st.head, backlogPage)
	if err != nil {
		return nil, err
	}
	var ahead []wire.Event
	if st.ready = len(page) < backlogPage; st.ready {
		page = append(page, wire.Event{ID: st.head, Ready: &wire.Ready{Broadcasts: st.service.broadcasts(st.user)}})
	} else {
		st.cursor = page[len(page)-1].ID
		if st.overtaken == nil {
			st.overtaken = map[int64]bool{}
			ahead, err = db.UrgentBacklog(st.user, requestsAfter, st.head, maxQueued)
		}
		ahead = append(ahead, st.dequeue(func(e *wire.Event) bool { return e.Request != nil && e.Request.Urgency() > wire.Normal })...)
	}
	for i, e := range ahead {
		st.overtaken[e.ID], ahead[i].ID = true, 0
	}
	return append(ahead, slices.DeleteFunc(page, func(e wire.Event) bool { return e.Request != nil && st.overtaken[e.ID] })...), err
}

// copyFor makes a recipient's copy of a request. The sender's SDP and the list
// of chosen members are not for it.
func (s *Service) copyFor(user string, stored *wire.Request) *wire.Request {
	r := *stored
	r.To, r.Members, r.SDP = user, nil, ""
	if r.Kind == wire.SDS {
		r.Via = wire.ViaSignalling // also for a message that a session failed to carry
	}
	if c := s.carrier(r.TransactionID); c != nil {
		c.Offer(user, &r)
	}
	return &r
}

// broadcasts lists the transactions that are on the air for user.
func (s *Service) broadcasts(user string) (transactions []string) {
	s.mu.Lock()
	carriers := maps.Clone(s.carriers)
	s.mu.Unlock()
	for id, c := range carriers {
		if b, ok := c.(interface{ OnAir(user string) bool }); ok && b.OnAir(user) {
			transactions = append(transactions, id)
		}
	}
	return transactions
}
