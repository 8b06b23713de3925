package receiver

import (
	"context"
	"errors"
	"fmt"

	"example.com/flutecast/fec"
	"example.com/flutecast/receiver/internal/fetch"
)

const (
	// Large and small downloads each have their own connections, so that neither waits for the other.
	fetchesPerLane = 4
	largeFetch     = 4 << 20
	maxFetchSize   = 1 << 18 // blocks and symbols listed for one pass
)

type fetchQueue [2]struct {
	waiting []*object
	running int
}

func (r *Receiver) fetchSoon(o *object) {
	if o.comparing || r.now.Before(o.pausedUntil) {
		r.retryLater(o, firstRetry)
		return
	}
	held, total := o.asm.Held()
	lane := 0
	if (total-held)*int64(o.file.OTI.SymbolLength) > largeFetch {
		lane = 1
	}
	o.repair.stage = fetching
	q := &r.fetches[lane]
	if q.waiting = append(q.waiting, o); q.running < fetchesPerLane {
		q.running++
		r.tasks.Go(func() {
			r.enter()
			defer r.mu.Unlock()
			for len(q.waiting) > 0 && r.state == running {
				next := q.waiting[0]
				q.waiting[0], q.waiting = nil, q.waiting[1:]
				r.fetch(next)
			}
			q.running--
		})
	}
}

// fetch fills an object's gaps by unicast. It is called under the lock, and releases it while it waits.
func (r *Receiver) fetch(o *object) {
	s := &o.repair
	var err error
	for spoils := s.spoils; err == nil && o.phase == receiving && s.spoils == spoils; {
		err = r.fetchOnce(o)
	}
	s.stage = notDue
	switch {
	case o.phase != receiving || r.state != running:
	case err == nil || errors.Is(err, context.Canceled):
		r.retryLater(o, 0)
	default:
		r.repairFailed(o, err)
	}
}

func (r *Receiver) fetchOnce(o *object) error {
	s := &o.repair
	gaps, err := o.asm.Gaps(maxFetchSize)
	if err != nil {
		return err
	}
	wanted := make([]fetch.Gap, len(gaps))
	for i, gap := range gaps {
		wanted[i] = fetch.Gap{SBN: gap.SBN, ESIs: gap.ESIs}
	}
	ctx, stop := context.WithCancel(r.network)
	defer stop()
	s.stop = stop
	to := &sink{ctx: ctx, object: o}
	servers, file, avoid := s.origin.servers, r.withRepairURLs(o), s.avoid

	r.mu.Unlock()
	outcome, err := r.client.Repair(ctx, servers, file, wanted, avoid, to)
	r.enter()

	switch {
	case ctx.Err() == nil:
		s.used = append(s.used, outcome.Used...)
	case s.unicastOnly && len(avoid) == len(s.avoid) && s.spoils > 1:
		s.avoid = append(s.avoid, outcome.Used...) // spoiled before this returned
	}
	if to.fresh > 0 {
		s.failures = 0
	} else if err == nil && o.phase == receiving && to.calls == 0 {
		return errors.New("the server sent nothing")
	} else if err == nil && o.phase == receiving {
		if again, _ := o.asm.Gaps(1); len(again) > 0 && again[0].SBN == gaps[0].SBN && again[0].Held == gaps[0].Held {
			return errors.New("the server sent nothing new")
		}
	}
	return err
}

// sink puts fetched symbols into an object.
type sink struct {
	ctx context.Context
	*object
	calls, fresh int
}

func (s *sink) Symbols(sbn, esi int, data []byte) error {
	r, oti := s.r, &s.file.OTI
	r.enter()
	defer r.mu.Unlock()
	if s.ctx.Err() != nil || s.phase != receiving {
		return context.Canceled
	}
	part, e := oti.Partition(), oti.SymbolLength
	k, end := part.K(sbn), esi+len(data)/e
	if k == 0 || esi < 0 || end > oti.MaxESI()+1 || len(data)%e != 0 || oti.ID == fec.NoCode && end > k {
		return fmt.Errorf("the server sent symbols outside the file: block %d, from %d", sbn, esi)
	}
	size := int64(len(data))
	if sbn == part.Blocks()-1 && esi < k && end >= k {
		size -= part.Symbols()*int64(e) - oti.TransferLength
	}
	s.repaired += size
	r.stats.RepairedBytes += size
	// Unicast says nothing of the loss on multicast.
	touched, arrived, spoils := s.asm.Touched, s.asm.Arrived, s.repair.spoils
	fresh, err := s.put(sbn, esi, data)
	if s.repair.spoils == spoils {
		s.asm.Touched, s.asm.Arrived = touched, arrived
	}
	s.calls, s.fresh = s.calls+1, s.fresh+fresh
	return err
}
