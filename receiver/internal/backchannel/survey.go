package backchannel

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"sync"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/feedback"
	"example.com/flutecast/internal/span"
	"example.com/flutecast/internal/surveywire"
	"example.com/flutecast/receiver/internal/fetch"
)

const (
	// Probes are not authenticated, so these bound what forged ones can make a receiver do.
	maxSurveys  = 64
	surveyPause = time.Second
)

// survey is one sender's run that asks what this receiver lacks.
type survey struct {
	run     uint32
	endedAt time.Time // zero while it is followed
	refused bool
}

// Answerer works out, outside the loop, what is lacking of a question's files.
type Answerer func(context.Context, flute.Channel, *surveywire.Question) surveywire.Answer

// Follow answers the questions of the sender of a probe, unless that is being done.
func (a *Agent) Follow(ch flute.Channel, p *feedback.Probe, answer Answerer) {
	rested := func(s *survey) bool { return !s.endedAt.IsZero() && a.loop.Since(s.endedAt) >= surveyPause }
	if s := a.surveys[ch]; s != nil && (!rested(s) || s.refused && s.run == p.Run) || !a.online() || !a.loop.Running() {
		return
	}
	if len(a.surveys) >= maxSurveys {
		if maps.DeleteFunc(a.surveys, func(_ flute.Channel, s *survey) bool { return rested(s) }); len(a.surveys) >= maxSurveys {
			return
		}
	}
	s, host := &survey{run: p.Run}, ch.Source.Addr()
	a.surveys[ch] = s
	servers := fetch.Servers{Base: "http://" + netip.AddrPortFrom(host.Unmap().WithZone(""), p.Port).String(), Sender: host}
	a.loop.Go(func() {
		err := a.follow(ch, servers, answer)
		a.log.Debug("no longer following a sender's survey", "error", err)
		a.loop.Do(func() {
			s.endedAt, s.refused = a.loop.Now(), errors.Is(err, fetch.ErrForbidden) || errors.Is(err, fetch.ErrGone)
		})
	})
}

func (a *Agent) follow(ch flute.Channel, servers fetch.Servers, answer Answerer) error {
	for last := (surveywire.Answer{ID: a.cfg.ID}); ; {
		askedAt := time.Now()
		q, err := a.client.Survey(a.network, servers, &last)
		switch {
		case err != nil:
			return err
		case q == nil && time.Since(askedAt) < surveyPause:
			return errors.New("the server has no questions")
		case q == nil:
			continue
		}
		ctx, done := context.WithCancel(a.network)
		var beating sync.WaitGroup
		beating.Go(func() { a.heartbeat(ctx, servers, q.Number) })
		last = answer(ctx, ch, q)
		last.ID, last.Number = a.cfg.ID, q.Number
		done()
		beating.Wait()
	}
}

func (a *Agent) heartbeat(ctx context.Context, servers fetch.Servers, number uint64) {
	for {
		select {
		case <-time.After(surveywire.Heartbeat):
			_, _ = a.client.Survey(ctx, servers, &surveywire.Answer{ID: a.cfg.ID, Number: number, Working: true}) // the answer will tell
		case <-ctx.Done():
			return
		}
	}
}

// Details asks a sender what its FDT does not say of a large file. Use it outside the loop.
type Details struct {
	agent   *Agent
	servers fetch.Servers
	stamp   string
}

// Details returns nil if the sender cannot be asked.
func (l *Link) Details(f *flute.File) *Details {
	if !l.hasCatalog() {
		return nil
	}
	return &Details{l.agent, l.servers, f.Stamp}
}

// Context ends when the receiver hangs up.
func (d *Details) Context() context.Context { return d.agent.network }

// Outline returns the file's chunks.
func (d *Details) Outline(ctx context.Context) ([]byte, error) {
	return d.agent.client.Outline(ctx, d.servers, d.stamp)
}

// Zeros returns the runs that were not sent, and whether asking again may bring more.
func (d *Details) Zeros() (zeros span.Set, more bool) {
	zeros, more, err := d.agent.client.Zeros(d.agent.network, d.servers, d.stamp)
	return zeros, more || err != nil && !errors.Is(err, fetch.ErrGone)
}
