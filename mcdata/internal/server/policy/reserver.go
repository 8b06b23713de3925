package policy

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"example.com/flutecast/internal/status"
	"example.com/flutecast/mcdata/internal/server/store"
	"example.com/flutecast/mcdata/wire"
)

const (
	// A request is awaited for longer than the user waits, so that a late grant is released.
	requestTime = 30 * time.Second
	// The wait between attempts doubles from the first of these to the second.
	minRetry, maxRetry = 250 * time.Millisecond, 15 * time.Second
	giveUpAfter        = 24 * time.Hour  // on releasing a session
	closingTime        = 2 * time.Second // for releases when the server stops
	maxSessions        = 10_000          // held or not yet released; emergencies may exceed it
	maxReleasing       = 16              // requests at a time
)

var (
	errAway = errors.New("the network's policy server cannot be reached")
	errSlow = errors.New("the network's policy server did not answer in time")
)

// Config is what a Reserver works with.
type Config struct {
	System                      System
	Store                       *store.Store
	BaseURL                     func() string // of the content server
	Rate                        int64
	Priority, EmergencyPriority int
	Timeout                     time.Duration // how long an ordinary upload waits
	Logger                      *slog.Logger
}

// Reserver keeps each session in the store from before it is asked for until
// it is released, so that none is left behind by a crash.
type Reserver struct {
	Config
	ctx       context.Context
	stop      context.CancelFunc
	running   sync.WaitGroup // the System
	sessions  sync.WaitGroup
	releasing chan struct{}

	granted, refused, unanswered, lost atomic.Int64

	mu     sync.Mutex
	closed bool
	held   map[string]chan string // by session; takes the cause of its loss
}

// Open starts the System, and releases what an earlier run left behind.
func Open(c Config) (*Reserver, error) {
	left, err := c.Store.PolicySessions()
	if err != nil {
		return nil, err
	}
	r := &Reserver{Config: c, releasing: make(chan struct{}, maxReleasing), held: map[string]chan string{}}
	r.ctx, r.stop = context.WithCancel(context.Background())
	r.running.Go(func() { c.System.Run(r.ctx, r) })
	for _, s := range left {
		r.track(s.ID)
		r.sessions.Go(func() { r.release(s) })
	}
	return r, nil
}

// Close gives releases a moment. The next Open does those that remain.
func (r *Reserver) Close() {
	r.mu.Lock()
	r.closed = true
	r.mu.Unlock()
	defer time.AfterFunc(closingTime, r.stop).Stop()
	r.sessions.Wait()
	r.stop()
	r.running.Wait()
}

// Reserve asks for an upload's resources. An emergency does not wait for the
// answer and is never refused. For another, lost is called if the bearer goes.
// Calling release does not wait either.
func (r *Reserver) Reserve(ctx context.Context, user string, request wire.UploadRequest, lost func(error)) (release func(), err error) {
	device, err := ParseAccess(request.Access)
	if err != nil {
		return nil, err
	}
	u := &upload{Reserver: r, log: r.Logger.With("user", user), flow: Flow{Device: device, Uplink: r.Rate, Priority: r.Priority}}
	u.life, release = context.WithCancel(r.ctx)
	outcome := make(chan error, 1)
	work := func() { u.ordinary(outcome, lost) }
	if request.Emergency {
		u.emergency, u.flow.Priority, work = true, r.EmergencyPriority, u.insist
		outcome <- nil
	}
	r.mu.Lock()
	if r.closed || len(r.held) >= maxSessions && !u.emergency {
		err = errAway
	} else {
		r.sessions.Go(work)
	}
	r.mu.Unlock()
	if err == nil {
		select {
		case err = <-outcome:
		case <-time.After(r.Timeout):
			err = errSlow
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	if err != nil {
		release()
		return nil, err
	}
	return release, nil
}

// Status counts the sessions and their outcomes.
func (r *Reserver) Status() *status.Policy {
	r.mu.Lock()
	defer r.mu.Unlock()
	return &status.Policy{Sessions: len(r.held), Granted: r.granted.Load(), Refused: r.refused.Load(), Unanswered: r.unanswered.Load(), Lost: r.lost.Load()}
}

func (r *Reserver) track(id string) <-chan string {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.held[id] = make(chan string, 1)
	return r.held[id]
}

// Holds implements Events.
func (r *Reserver) Holds(id string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.held[id] != nil
}

// Lost implements Events.
func (r *Reserver) Lost(id, cause string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	select {
	case r.held[id] <- cause:
	default:
	}
}

func (r *Reserver) save(s store.PolicySession) error {
	err := r.Store.Write(context.Background(), func(tx *store.Tx) error { return tx.PutPolicySession(s) })
	if err != nil {
		r.Logger.Error("storing a policy session", "error", err)
		return errors.New("the server could not store the reservation")
	}
	return nil
}

func (r *Reserver) forget(id string) {
	if err := r.Store.Write(context.Background(), func(tx *store.Tx) error { return tx.DeletePolicySession(id) }); err != nil {
		r.Logger.Error("forgetting a policy session", "error", err) // the next run releases it again
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.held, id)
}

// release asks until the policy system has let the session go.
func (r *Reserver) release(s store.PolicySession) {
	for wait := minRetry; ; wait = min(2*wait, maxRetry) {
		err := fmt.Errorf("it was made over %s, which is no longer configured", s.Interface)
		ours := s.Interface == r.System.Name()
		if ours {
			err = r.closeOnce(s)
		}
		switch {
		case err == nil:
		case r.ctx.Err() != nil:
			return
		case !ours || time.Since(s.Created) > giveUpAfter:
			r.Logger.Error("gave up releasing a policy session", "peer", s.Peer, "error", err)
		default:
			if wait == minRetry {
				r.Logger.Warn("releasing a policy session failed; trying on", "error", err)
			}
			pause(r.ctx, wait)
			continue
		}
		r.forget(s.ID)
		return
	}
}

func (r *Reserver) closeOnce(s store.PolicySession) error {
	r.releasing <- struct{}{}
	defer func() { <-r.releasing }()
	ctx, cancel := context.WithTimeout(r.ctx, requestTime)
	defer cancel()
	return r.System.Close(ctx, s.ID, s.Peer)
}

func pause(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
