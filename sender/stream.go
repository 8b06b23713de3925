package sender

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/stream"
	"example.com/flutecast/sender/internal/pieces"
	"example.com/flutecast/sender/internal/session"
	"example.com/flutecast/sender/internal/tally"
	"example.com/flutecast/sender/internal/tree"
	"example.com/flutecast/sender/internal/window"
)

const (
	streamTick = 50 * time.Millisecond
	// farewellTime is how long receivers have to learn that a stream broke off.
	farewellTime = 3 * stream.ReportEvery
	// A stream's length is not known, so each piece is protected as one of this many.
	plannedPieces = 1 << 14
)

// streaming is a transfer with Transfer.Stream.
type streaming struct {
	*transfer
	source *pieces.Source
	window *window.Window

	held   []pieces.Piece // in the session
	added  uint64
	whole  Result
	cutAll bool
	newest atomic.Pointer[cutPiece]
	failed atomic.Pointer[error] // why a piece could not be sent
}

func (s *Sender) beginStream(ctx context.Context, what Transfer) (*streaming, error) {
	switch {
	case len(what.Paths) != 1:
		return nil, errors.New("sender: a stream has one path")
	case what.Rounds != 0 && what.Rounds != 1 || what.MirrorURL != "" || what.Archive || what.Delete || len(what.Exclude) > 0:
		return nil, errors.New("sender: Stream cannot go with Rounds, MirrorURL, Archive, Delete or Exclude")
	case s.cfg.FEC.MBMS:
		return nil, errors.New("sender: the download profile of TS 26.346 has no streams")
	case what.Stdin == nil && what.Paths[0] == tree.Stdin:
		return nil, errors.New(`sender: the path "-" needs Stdin`)
	}
	t := &transfer{Sender: s, Transfer: what, room: make(chan struct{}, 1)}
	st := &streaming{transfer: t, whole: Result{Path: what.Paths[0]}}
	st.whole.Location = t.location(cmp.Or(what.Name, pieces.Name(what.Paths[0])))
	_, err := flute.LocationPath(st.whole.Location)
	if err = cmp.Or(checkBase(what.BaseURL), err); err != nil {
		return nil, err
	}
	if st.source, err = pieces.Open(ctx, what.Paths[0], what.Stdin, st.whole.Location, s.copies.Options); err != nil {
		return nil, err
	}
	t.stream, t.inputs = st, &tree.Inputs{Files: 1, Bytes: max(st.source.Size, 0)}
	st.window = window.New(window.Config{Patience: t.patience(), Unheld: s.cfg.WaitFor == 0, OnFailure: func(m window.Member) {
		s.tally.Tell(tally.Trouble{ID: m.Receiver, Name: m.Name, Address: m.Address, Location: st.whole.Location, Reason: m.Failure})
	}})
	// A capture skips over idle time, so beacons would fill it while the input is awaited.
	_, capture := s.cfg.Output.(interface{ Skip(time.Duration) })
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.added || s.running != nil || !s.transfer.CompareAndSwap(nil, t) {
		err = errors.New("sender: Send needs a new Sender")
	} else if err = s.session.Begin(session.Transfer{Beacon: !capture, Downtime: t.downtime()}); err == nil {
		return st, nil
	}
	st.source.Close()
	return nil, err
}

func (s *Sender) sendStream(ctx context.Context, what Transfer) (Summary, error) {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	st, err := s.beginStream(ctx, what)
	if err != nil {
		return Summary{}, err
	}
	defer st.source.Close()
	start := time.Now()

	// The session outlasts ctx, to tell the receivers why the stream ends.
	sending, hangUp := context.WithCancel(context.WithoutCancel(ctx))
	defer hangUp()
	var run sync.WaitGroup
	run.Go(func() { stop(s.Run(sending)) })
	if err = st.callRoll(ctx); err == nil {
		err = st.flow(ctx)
	}
	if err != nil {
		st.breakOff(err)
	}
	st.awaitTold()
	s.SetRate(cmp.Or(s.pacer.Rate(), RateMax)) // nobody is waited for any more
	if s.Finish(); err != nil {
		defer time.AfterFunc(farewellTime, hangUp).Stop()
	}
	if run.Wait(); s.service != nil {
		s.service.close()
	}
	result := st.whole
	result.Err = err
	st.finished(result)
	st.summary.Stats, st.summary.Elapsed, st.summary.Receivers = s.Stats(), time.Since(start), s.Receivers()
	return st.summary, cmp.Or(err, st.shortfall())
}

// flow sends the pieces, until nobody is left to wait for. They leave one at a time,
// so that a receiver which sees a piece knows that multicast has brought what it will of the earlier ones.
func (st *streaming) flow(ctx context.Context) error {
	ticker := time.NewTicker(streamTick)
	defer ticker.Stop()
	for {
		sending := st.session.Pending() > 0
		state := st.window.Advance(st.audience(), sending, time.Now())
		for ; len(st.held) > 0 && st.held[0].Number < state.First; st.held = st.held[1:] {
			st.session.Remove(st.held[0].Object.Location)
			st.held[0].Remove()
		}
		var next <-chan pieces.Piece
		switch {
		case st.failed.Load() != nil:
			return *st.failed.Load()
		case st.cutAll && (state.Over || !sending && st.service == nil):
			return nil
		case state.Over:
			return fmt.Errorf("no receiver is left to take the stream: %w", st.shortfall())
		case state.Room && !sending && !st.cutAll:
			next = st.source.Pieces
		}
		select {
		case p := <-next:
			if err := st.queuePiece(p); err != nil {
				return err
			}
		case <-st.room:
		case <-st.window.Changed():
		case <-ticker.C:
		case <-ctx.Done():
			if err := context.Cause(ctx); !errors.Is(err, ctx.Err()) {
				return err
			} else if st.cutAll && !sending && st.cfg.WaitFor == 0 { // it only lingered
				return nil
			}
			return fmt.Errorf("interrupted before the stream was delivered: %w", ctx.Err())
		}
	}
}

func (st *streaming) audience() window.Audience {
	n := st.tally.Counts()
	_, want := st.standing(n)
	return window.Audience{Wanted: want, Enrolled: n.Enrolled}
}

func (st *streaming) queuePiece(p pieces.Piece) error {
	if p.Err != nil {
		return p.Err
	}
	// Before any receiver can report on it.
	st.cutAll = p.Last
	st.window.Add(p.Object.Size, p.Last, time.Now())
	described, err := st.session.AddPart(1.0/plannedPieces, p.Object)
	if err != nil {
		return err
	}
	if st.added == 0 {
		st.whole.OTI.ID = described[0].OTI.ID
	}
	st.held, st.added = append(st.held, p), st.added+1
	st.newest.Store(&cutPiece{p.Object.Location, st.whole.ContentLength, p.Span})
	st.whole.ContentLength += p.Span
	return nil
}

func (st *streaming) onEvent(e flute.Event) {
	if e.Kind == flute.Failed {
		st.failed.Store(&e.Err)
	}
	select {
	case st.room <- struct{}{}:
	default:
	}
}

// breakOff gives the reason in each reply, and in a last piece for those that do not report.
func (st *streaming) breakOff(reason error) {
	st.window.Break(reason.Error())
	if p := st.source.Broken(st.added, reason.Error()); p.Err == nil {
		_, _ = st.session.AddPart(1.0/plannedPieces, p.Object) // without it, they learn only that the session closed
	}
}

func (st *streaming) awaitTold() {
	for limit := time.After(farewellTime); !st.window.Told(); {
		select {
		case <-st.window.Changed():
		case <-limit:
			return
		}
	}
}

// shortfall says who lacks the stream, or is nil if enough receivers have it.
func (st *streaming) shortfall() error {
	members, done, why := st.window.Members(), 0, ""
	for _, m := range members {
		if m.Done {
			done++
		} else if why == "" && m.Failure != "" {
			why = fmt.Sprintf("; %s: %s", label(m.Name, m.Receiver, m.Address), m.Failure)
		}
	}
	want := st.audience().Wanted
	if st.cfg.WaitFor == WaitForAll {
		want = max(want, len(members))
	}
	if silent := want - len(members); silent > 0 {
		why += fmt.Sprintf("; %d never reported (a receiver must run before the stream starts, be of a release that takes streams, and have any group key)", silent)
	}
	if done >= want {
		return nil
	}
	return fmt.Errorf("only %d of %d receivers confirmed the stream%s", done, want, why)
}

func (st *streaming) receivers() (all []Receiver) {
	for _, m := range st.window.Members() {
		r := Receiver{ID: m.Receiver, Name: m.Name, Address: m.Address, Files: 1, Of: 1, RepairedBytes: m.Fetched, Reason: m.Failure}
		if !m.Done {
			r.Files, r.Missing = 0, []string{st.whole.Location}
		}
		if m.Failure != "" {
			r.Failed = 1
		}
		if st.steering != nil {
			r.Loss, r.Limits = st.steering.Member(r.ID)
		}
		all = append(all, r)
	}
	return all
}

// progressed takes a receiver's word of how far it has written a stream, or an ordinary file to a pipe or device.
func (s *Sender) progressed(p stream.Progress, from netip.Addr) stream.Reply {
	t := s.transfer.Load()
	if t != nil && t.stream != nil && p.Stream == t.stream.source.ID.String() {
		return t.stream.window.Report(p, from, time.Now())
	}
	if _, _, ok := s.session.Lookup(p.Stream); ok {
		s.writing.Add(1)
		return stream.Reply{}
	}
	return stream.Reply{Failure: stream.BrokeOff("it was started again, and no longer has this stream")}
}
