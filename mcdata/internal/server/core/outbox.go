package core

import (
	"context"
	"fmt"
	"time"

	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/internal/server/store"
	"example.com/flutecast/mcdata/wire"
)

// What a partner has not taken is tried again after a quarter of its age, within these bounds.
const (
	minRetryWait    = 100 * time.Millisecond
	urgentRetryWait = 500 * time.Millisecond
	maxRetryWait    = 10 * time.Second
)

// enqueue keeps o, which is the request about or a report on it, until the partner takes it or it expires.
func (s *Service) enqueue(tx *store.Tx, p *directory.Partner, about *wire.Request, o store.Outgoing, expires time.Time) error {
	var size int64
	if o.Request != nil {
		size = protocol.Size(o.Request)
	}
	tx.After(s.wakeOutbox)
	return tx.Enqueue(p.Domain, o, protocol.LaneOf(about.Urgency(), size), about.Priority, expires)
}

func (s *Service) wakeOutbox() {
	select {
	case s.outboxWake <- struct{}{}:
	default:
	}
}

// queue is one lane to one partner. No queue waits for another.
type queue struct {
	domain string
	lane   protocol.Lane
}

// forward empties the outboxes.
func (s *Service) forward(ctx context.Context) {
	type turn struct {
		queue
		transaction string
	}
	running, taken, finished := map[turn]bool{}, map[queue]int{}, make(chan turn)
	tick := time.NewTicker(urgentRetryWait / 2)
	defer tick.Stop()
	for {
		for _, p := range s.Directory().Partners {
			for lane := protocol.Lanes - 1; lane >= 0; lane-- {
				q := queue{p.Domain, lane}
				if taken[q] == lane.Turns() {
					continue
				}
				due, err := s.Store.Outbox(p.Domain, lane, time.Now(), lane.Turns())
				s.logFailure("reading the outbox", err)
				for _, o := range due {
					id, _ := o.About()
					if t := (turn{q, id}); !running[t] && taken[q] < lane.Turns() {
						running[t] = true
						taken[q]++
						s.Go(func(ctx context.Context) {
							s.handOver(ctx, p, lane.Urgency(), o)
							select {
							case finished <- t:
							case <-ctx.Done():
							}
						})
					}
				}
			}
		}
		select {
		case t := <-finished:
			delete(running, t)
			taken[t.queue]--
		case <-s.outboxWake:
		case <-tick.C:
		case <-ctx.Done():
			return
		}
	}
}

// handOver makes one attempt.
func (s *Service) handOver(ctx context.Context, p *directory.Partner, u wire.Urgency, o store.Outgoing) {
	var err error
	if o.Request != nil {
		_, err = s.Partners.Request(ctx, p, *o.Request)
	} else {
		err = s.Partners.Report(ctx, p, *o.Report)
	}
	if ctx.Err() != nil {
		return
	}
	var failure error
	id, since := o.About()
	update := func(tx *store.Tx) error { return tx.Dequeue(o.Seq) }
	switch {
	case final(err):
		s.Logger.Warn("a partner refused", "partner", p.Domain, "transaction", id, "error", err)
		if o.Request != nil {
			failure = s.Record(ctx, wire.Report{
				TransactionID: id, User: o.Request.To, Status: wire.Failed, Reason: fmt.Sprintf("partner %.50s refused: %.200s", p.Domain, err),
			})
		}
	case err != nil:
		s.partnerWarning.Do(func() {
			s.Logger.Warn("a partner cannot take something now; trying again", "partner", p.Domain, "error", err)
		})
		wait := min(max(time.Since(since)/4, minRetryWait), maxRetryWait)
		if u > wire.Normal {
			wait = min(wait, urgentRetryWait)
		}
		update = func(tx *store.Tx) error { return tx.Postpone(o.Seq, time.Now().Add(wait)) }
	}
	if failure == nil || refused(failure) { // else the entry stays, and the refusal is stored next time
		failure = s.Store.WriteAs(ctx, u, update)
	}
	// Keeping the turn for a moment bounds the calls that are made in vain.
	var rest time.Duration
	if s.logFailure("updating the outbox", failure); failure != nil {
		rest = maxRetryWait / 4
	} else if err != nil && !final(err) {
		rest = minRetryWait
	}
	select {
	case <-time.After(rest):
	case <-ctx.Done():
	}
}
