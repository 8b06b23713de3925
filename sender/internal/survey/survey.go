// Package survey asks the receivers of a transfer what they lack, and outlines
// large files for those that have an older copy. docs/changes.md describes the exchange.
package survey

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"sort"
	"sync"
	"time"

	"example.com/flutecast/internal/surveywire"
)

const maxReceivers = 1 << 16

// ErrOver answers a receiver once the Board is closed.
var ErrOver = errors.New("the survey is over")

// Board is where one question after the other is put up. It is safe for concurrent use.
type Board struct {
	mu        sync.Mutex
	opened    time.Time
	receivers map[string]*presence
	number    uint64
	open      *question
	standing  []*question   // closed, but still of use to a receiver that comes late
	posted    chan struct{} // closed when there is a new question, or will be none
	closed    bool
}

type presence struct {
	heard   time.Time
	waiting int // requests that are being held
}

type question struct {
	Question
	body     []byte
	pending  map[string]struct{}
	answered int
	complete chan struct{}
	Verdict
}

// Question is what to ask, and whom.
type Question struct {
	surveywire.Question
	Large int   // files in Table
	Bytes int64 // in them

	Receivers []string // by ID; each is waited for while it gives signs of life
	Quorum    int      // of those, how many must answer
	// Stands, if set, reports whether a late receiver should still be shown the question.
	Stands func() bool
}

// Verdict is what at least one receiver lacks.
type Verdict struct {
	Whole []bool
	Lacks []surveywire.Lack
}

// NewBoard returns a board without questions.
func NewBoard() *Board {
	return &Board{receivers: map[string]*presence{}, number: rand.Uint64() >> 2, posted: make(chan struct{})}
}

// Close ends the requests that wait.
func (b *Board) Close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.closed = true
	b.post()
}

func (b *Board) post() {
	close(b.posted)
	b.posted = make(chan struct{})
}

// Ask puts a question, and reports false if too few answer it. Only one call may run at a time.
func (b *Board) Ask(ctx context.Context, asked Question) (Verdict, bool) {
	q := b.put(asked)
	ctx, cancel := context.WithTimeout(ctx, surveywire.Patience(q.Bytes))
	defer cancel()
	ticker := time.NewTicker(surveywire.Heartbeat / 5)
	defer ticker.Stop()
	for ctx.Err() == nil && b.hopeful(q) {
		select {
		case <-q.complete:
		case <-ticker.C:
		case <-ctx.Done():
		}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.open, q.pending = nil, nil; q.Stands != nil {
		b.standing = append(b.standing, q)
	}
	return q.Verdict, q.answered >= q.Quorum
}

func (b *Board) put(asked Question) *question {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.opened.IsZero() {
		b.opened = time.Now()
	}
	b.number++
	asked.Number = b.number
	q := &question{
		Question: asked, body: asked.Marshal(), pending: map[string]struct{}{}, complete: make(chan struct{}),
		Verdict: Verdict{make([]bool, len(asked.Whole)), make([]surveywire.Lack, asked.Large)},
	}
	q.Question.Question = surveywire.Question{Number: b.number} // body has the rest
	for _, id := range asked.Receivers {
		q.pending[id] = struct{}{}
	}
	for len(b.standing) > 0 && !b.standing[0].Stands() {
		b.standing = slices.Delete(b.standing, 0, 1)
	}
	b.open = q
	b.post()
	return q
}

// hopeful reports whether a further answer is both wanted and likely.
func (b *Board) hopeful(q *question) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	alive := 0
	for id := range q.pending {
		if p := b.receivers[id]; p == nil && time.Since(b.opened) < surveywire.Silence || p != nil && (p.waiting > 0 || time.Since(p.heard) < surveywire.Silence) {
			alive++
		}
	}
	return alive > 0 && q.answered+alive >= q.Quorum
}

// hear is called under mu.
func (b *Board) hear(id string) *presence {
	p := b.receivers[id]
	if p == nil {
		if p = new(presence); len(b.receivers) < maxReceivers {
			b.receivers[id] = p
		}
	}
	p.heard = time.Now()
	return p
}

// Take notes an answer, or that one is to come.
func (b *Board) Take(a *surveywire.Answer) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.hear(a.ID)
	if q := b.open; q != nil && q.Number == a.Number && !a.Working {
		q.take(a)
	}
}

// Next returns a receiver's question after the one of that number, or nil if none comes for a while.
func (b *Board) Next(ctx context.Context, id string, number uint64) ([]byte, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	p := b.hear(id)
	defer b.hear(id)
	ctx, cancel := context.WithTimeout(ctx, surveywire.Hold)
	defer cancel()
	for ctx.Err() == nil {
		if b.closed {
			return nil, ErrOver
		}
		if q := b.after(number); q != nil {
			return q.body, nil
		}
		posted := b.posted
		p.waiting++
		b.mu.Unlock()
		select {
		case <-posted:
		case <-ctx.Done():
		}
		b.mu.Lock()
		p.waiting--
	}
	return nil, nil
}

func (b *Board) after(number uint64) *question {
	for i := len(b.standing) - 1; i >= 0 && b.standing[i].Number > number; i-- {
		if !b.standing[i].Stands() {
			b.standing = slices.Delete(b.standing, i, i+1)
		}
	}
	if i := sort.Search(len(b.standing), func(i int) bool { return b.standing[i].Number > number }); i < len(b.standing) {
		return b.standing[i]
	}
	if b.open != nil && b.open.Number > number {
		return b.open
	}
	return nil
}

// take counts the lacks of any receiver, but the answer only of one that was asked.
func (q *question) take(a *surveywire.Answer) {
	if len(a.Holds) != len(q.Whole) || len(a.Lacks) != len(q.Lacks) {
		if _, asked := q.pending[a.ID]; asked {
			q.Quorum = math.MaxInt
			q.settle(a.ID)
		}
		return
	}
	for i, holds := range a.Holds {
		q.Whole[i] = q.Whole[i] || !holds
	}
	for i, lack := range a.Lacks {
		all := &q.Lacks[i]
		all.Unsure = all.Unsure || lack.Unsure
		all.Spans = all.Spans.Union(lack.Spans).Coarsen(surveywire.MaxSpans / len(q.Lacks))
	}
	q.settle(a.ID)
}

func (q *question) settle(id string) {
	if _, asked := q.pending[id]; asked {
		q.answered++
		if delete(q.pending, id); len(q.pending) == 0 {
			close(q.complete)
		}
	}
}
