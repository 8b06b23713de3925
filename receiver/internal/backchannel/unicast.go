package backchannel

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/internal/repairwire"
	"example.com/flutecast/receiver/internal/fetch"
)

const (
	// Large and small downloads each have their own connections, so that neither waits for the other.
	fetchesPerLane = 4
	largeFetch     = 4 << 20
	maxFetchSize   = 1 << 18 // blocks and symbols listed for one pass
)

type fetchQueue [2]struct {
	waiting []*Repair
	running int
}

// alive reports whether the sender is heard, and answers.
func (l *Link) alive() bool { return l.Reachable() && l.Sending(2*repairwire.QuietAfter) }

func (r *Repair) fetchSoon() {
	if r.target.Busy() {
		r.retryLater(firstRetry)
		return
	}
	// A sender that has a new address is a new link, and each try at the old one would cost seconds.
	if links := r.target.Links(); r.denials == 0 && !r.link.alive() {
		if i := slices.IndexFunc(links, (*Link).alive); i >= 0 {
			r.link = links[i]
		}
	}
	held, total := r.asm.Held()
	lane := 0
	if (total-held)*int64(r.file.OTI.SymbolLength) > largeFetch {
		lane = 1
	}
	r.stage = fetching
	loop, q := r.agent.loop, &r.agent.fetches[lane]
	if q.waiting = append(q.waiting, r); q.running < fetchesPerLane {
		q.running++
		loop.Go(func() {
			loop.Enter()
			defer loop.Leave()
			for len(q.waiting) > 0 && loop.Running() {
				next := q.waiting[0]
				q.waiting[0], q.waiting = nil, q.waiting[1:]
				next.fetch()
			}
			q.running--
		})
	}
}

// fetch fills the gaps by unicast. It leaves the loop while it waits.
func (r *Repair) fetch() {
	var err error
	for spoils := r.spoils; err == nil && r.target.Receiving() && r.spoils == spoils; {
		err = r.fetchOnce()
	}
	r.stage = notDue
	switch {
	case !r.target.Receiving() || !r.agent.loop.Running():
	case err == nil || errors.Is(err, context.Canceled):
		r.retryLater(0)
	default:
		r.fail(err)
	}
}

func (r *Repair) fetchOnce() error {
	gaps, err := r.asm.Gaps(maxFetchSize)
	if err != nil {
		return err
	}
	wanted := make([]fetch.Gap, len(gaps))
	for i, gap := range gaps {
		wanted[i] = fetch.Gap{SBN: gap.SBN, ESIs: gap.ESIs}
	}
	a := r.agent
	ctx, stop := context.WithCancel(a.network)
	defer stop()
	r.stop = stop
	to := &sink{ctx: ctx, Repair: r}
	servers, file, avoid := r.link.servers, r.withRepairURLs(), r.avoid

	a.loop.Leave()
	outcome, err := a.client.Repair(ctx, servers, file, wanted, avoid, to)
	a.loop.Enter()

	switch {
	case ctx.Err() == nil:
		r.used = append(r.used, outcome.Used...)
	case r.unicastOnly && len(avoid) == len(r.avoid) && r.spoils > 1:
		r.avoid = append(r.avoid, outcome.Used...) // spoiled before this returned
	}
	if to.fresh > 0 {
		r.failures, r.denials = 0, 0
	} else if err == nil && r.target.Receiving() && to.calls == 0 {
		return errors.New("the server sent nothing")
	} else if err == nil && r.target.Receiving() {
		if again, _ := r.asm.Gaps(1); len(again) > 0 && again[0].SBN == gaps[0].SBN && again[0].Held == gaps[0].Held {
			return errors.New("the server sent nothing new")
		}
	}
	return err
}

// withRepairURLs adds the user's web servers to the file's alternate locations.
func (r *Repair) withRepairURLs() flute.File {
	f := *r.file
	var urls []string
	for _, base := range r.agent.cfg.RepairURLs {
		urls = append(urls, repairwire.Under(base, r.path))
	}
	f.Alternates[0] = append(urls, f.Alternates[0]...)
	return f
}

// sink gives fetched symbols to the target.
type sink struct {
	ctx context.Context
	*Repair
	calls, fresh int
}

// Symbols implements fetch.Sink.
func (s *sink) Symbols(sbn, esi int, data []byte) error {
	s.agent.loop.Enter()
	defer s.agent.loop.Leave()
	if s.ctx.Err() != nil || !s.target.Receiving() {
		return context.Canceled
	}
	oti := &s.file.OTI
	part, e := oti.Partition(), oti.SymbolLength
	k, end := part.K(sbn), esi+len(data)/e
	if k == 0 || esi < 0 || end > oti.MaxESI()+1 || len(data)%e != 0 || oti.ID == fec.NoCode && end > k {
		return fmt.Errorf("the server sent symbols outside the file: block %d, from %d", sbn, esi)
	}
	size := int64(len(data))
	if sbn == part.Blocks()-1 && esi < k && end >= k {
		size -= part.Symbols()*int64(e) - oti.TransferLength
	}
	// Unicast says nothing of the loss on multicast.
	touched, arrived, spoils := s.asm.Touched, s.asm.Arrived, s.spoils
	fresh, err := s.target.Fetched(sbn, esi, data, size)
	if s.spoils == spoils {
		s.asm.Touched, s.asm.Arrived = touched, arrived
	}
	s.calls, s.fresh = s.calls+1, s.fresh+fresh
	return err
}
