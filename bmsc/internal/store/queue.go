package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"time"

	"example.com/flutecast/internal/database"
)

const retryEvery = time.Second

// Commit is a queued change.
type Commit struct {
	store      *Store
	statements []statement
	topics     []topic // woken once it is on disk
	subject    string  // if set, a later change with the same subject makes this one needless
	awaited    bool    // under store.mu
	done       chan struct{}
	err        error
}

type statement struct {
	sql  string
	args []any
}

func stmt(sql string, args ...any) statement { return statement{sql, args} }

// Wait returns once the change, and all before it, is on disk or has failed. After
// a failure it will not be tried again, whereas one that nobody waits for is.
func (c *Commit) Wait() error {
	c.store.mu.Lock()
	c.awaited = true
	if c.store.fault != nil {
		c.store.signal()
	}
	c.store.mu.Unlock()
	<-c.done
	return c.err
}

// Flush waits for all that is queued.
func (s *Store) Flush() error { return s.submit("").Wait() }

// Err returns why changes cannot be stored at present.
func (s *Store) Err() error {
	s.mu.Lock()
	fault := s.fault
	s.mu.Unlock()
	return errors.Join(fault, s.db.Check())
}

func (s *Store) submit(subject string, statements ...statement) *Commit {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.enqueue(&Commit{subject: subject, statements: statements})
}

// enqueue needs mu.
func (s *Store) enqueue(c *Commit) *Commit {
	c.store, c.done = s, make(chan struct{})
	if s.closed {
		c.finish(ErrClosed)
		return c
	}
	s.queue = append(s.queue, c)
	if s.fault == nil {
		s.signal()
	}
	return c
}

func (c *Commit) finish(err error) {
	c.err = err
	close(c.done)
}

func (s *Store) signal() {
	select {
	case s.work <- struct{}{}:
	default:
	}
}

func (s *Store) run() {
	defer close(s.stopped)
	var retry <-chan time.Time
	for closed := false; !closed; {
		select {
		case <-s.work:
		case <-retry:
		}
		s.mu.Lock()
		batch := s.queue
		s.queue, closed = nil, s.closed
		s.mu.Unlock()
		if len(batch) == 0 {
			continue
		}
		rest, fault := s.store(batch)
		s.noteFault(fault)
		if retry = nil; fault != nil {
			s.postpone(rest, fault)
			retry = time.After(retryEvery)
		}
	}
}

// store commits changes until a passing fault stops it, and returns those that are left.
func (s *Store) store(batch []*Commit) (rest []*Commit, fault error) {
	err := s.commit(batch)
	switch {
	case database.Passing(err):
		return batch, err
	case err != nil && len(batch) > 1: // one by one, so that only the change at fault fails
		for i := range batch {
			if _, fault := s.store(batch[i : i+1]); fault != nil {
				return batch[i:], fault
			}
		}
		return nil, nil
	case err != nil:
		s.log.Error("storing the BM-SC's state failed", "error", err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range batch {
		s.wake(c.topics)
		c.finish(err)
	}
	return nil, nil
}

func (s *Store) commit(batch []*Commit) error {
	ctx := context.Background()
	return s.db.Transact(ctx, func(tx *sql.Tx) error {
		for _, c := range batch {
			for _, st := range c.statements {
				if _, err := tx.ExecContext(ctx, st.sql, st.args...); err != nil {
					return err
				}
			}
		}
		return nil
	})
}

func (s *Store) noteFault(fault error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case errors.Is(fault, database.ErrDeposed): // the server says so, and closes the store
	case fault != nil && s.fault == nil:
		s.log.Error("the BM-SC cannot store its state, and will keep trying", "error", fault)
	case fault == nil && s.fault != nil:
		s.log.Info("the BM-SC can store its state again")
		s.signal() // for what came meanwhile
	}
	s.fault = fault
}

// postpone fails the changes that are waited for, and puts the others back at the head of the queue.
func (s *Store) postpone(rest []*Commit, fault error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	fault = fmt.Errorf("%w: %w", ErrUnavailable, fault)
	// Something must be left to write, or the fault's end would go unnoticed.
	probe := &Commit{store: s, subject: "probe", statements: []statement{s.setCounter("faults", s.counters["faults"]+1)}, done: make(chan struct{})}
	var kept []*Commit
	var notifications, lost int
	subjects := map[string]bool{}
	for _, c := range slices.Backward(append(rest, probe)) {
		if c.topics != nil {
			notifications++
		}
		switch {
		case c.awaited, s.closed, subjects[c.subject]:
			c.finish(fault)
		case c.topics != nil && notifications > s.kept.postponed:
			lost++
			c.finish(fault)
		default:
			subjects[c.subject] = c.subject != ""
			kept = append(kept, c)
		}
	}
	if lost > 0 {
		s.log.Error("notifications that could not be stored have been dropped", "count", lost)
	}
	slices.Reverse(kept)
	s.queue = append(kept, s.queue...)
}
