// Package sach runs the service announcement channel (TS 26.346 annex L.2): a
// FLUTE session that repeats one announcement file for each service.
package sach

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"slices"
	"sync"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/announce"
	"example.com/flutecast/sender"
)

const (
	settle = 100 * time.Millisecond // a burst of changes makes one new file
	retry  = time.Second

	// An announcement lapses unless it is renewed (L.2.4), so a receiver that misses a
	// deletion still lets go in the end. The lease is long, to allow for wrong clocks.
	lease      = 24 * time.Hour
	renewAfter = lease / 4
	// A deletion is repeated for this long.
	deletionStays = 2 * time.Minute
)

// Config describes a Channel.
type Config struct {
	// These hold the files on air, and are emptied at the start.
	Dir, DeletionsDir string
	BaseURL           string // under which the files and their fragments are named
	Sender            *sender.Sender
	Version           func() int // a number that rises with each call, also over restarts
	Logger            *slog.Logger
}

// Channel is safe for concurrent use.
type Channel struct {
	cfg   Config
	wake  chan struct{}
	onAir map[int]onAir // by service; Run's own

	mu         sync.Mutex
	services   map[int]*service
	sendErr    error
	publishErr error
}

// service is what the channel has to say of one service.
type service struct {
	sessions map[int]announce.Service
	changed  bool
	due      time.Time // when it next needs attention, if unchanged

	// Once it has no session.
	last    int       // the session that ended last
	ends    time.Time // when its deletion is to be signalled
	deleted bool      // that has been done
}

// New returns a channel with nothing to announce.
func New(cfg Config) (*Channel, error) {
	if err := errors.Join(os.RemoveAll(cfg.Dir), os.RemoveAll(cfg.DeletionsDir), os.MkdirAll(cfg.Dir, 0o700)); err != nil {
		return nil, err
	}
	return &Channel{cfg: cfg, wake: make(chan struct{}, 1), onAir: map[int]onAir{}, services: map[int]*service{}}, nil
}

// Set announces one session of a service.
func (c *Channel) Set(id, session int, description announce.Service) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.services[id] == nil {
		c.services[id] = &service{sessions: map[int]announce.Service{}}
	}
	v := c.services[id]
	if old, known := v.sessions[session]; !known || old.Version != description.Version {
		v.sessions[session] = description
		c.change(v)
	}
}

// End stops announcing a session. If its service has no other, receivers are told at
// the given time to delete the service. Until then they can finish their repair.
func (c *Channel) End(id, session int, at time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	v := c.services[id]
	if v == nil {
		return
	}
	_, known := v.sessions[session]
	if known || v.last == session && at.Before(v.ends) && time.Now().Before(v.ends) {
		delete(v.sessions, session)
		v.last, v.ends = session, at
		c.change(v)
	}
}

func (c *Channel) change(v *service) {
	v.changed = true
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

// Handle takes the Sender's events, so that a file that it could not read is written again.
func (c *Channel) Handle(event flute.Event) {
	if event.Kind != flute.Failed {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for id, v := range c.services {
		if c.location(id) == event.Location {
			v.due, v.deleted = time.Now().Add(retry), false
			c.note(&c.publishErr, event.Err)
		}
	}
}

// Err returns why the channel is silent or out of date at present.
func (c *Channel) Err() error {
	stalled := c.cfg.Sender.Err()
	c.mu.Lock()
	defer c.mu.Unlock()
	return errors.Join(stalled, c.sendErr, c.publishErr)
}

// note logs the first of a run of failures. It needs mu.
func (c *Channel) note(slot *error, err error) {
	if err != nil && *slot == nil {
		c.cfg.Logger.Error("the announcement channel failed, and will keep trying", "error", err)
	}
	*slot = err
}

// Run sends until ctx ends.
func (c *Channel) Run(ctx context.Context) {
	var sending sync.WaitGroup
	defer sending.Wait()
	sending.Go(func() { c.send(ctx) })
	tick := time.NewTicker(retry)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-c.wake:
		case <-tick.C:
		}
		c.update(ctx, time.Now().Round(0)) // validity is on the wall clock, which may be stepped
		pause(ctx, settle)
	}
}

// send counts the channel as well again once it has run for a while without failing.
func (c *Channel) send(ctx context.Context) {
	set := func(err error) {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.note(&c.sendErr, err)
	}
	for ctx.Err() == nil {
		well := time.AfterFunc(interval+retry, func() { set(nil) })
		err := c.cfg.Sender.Run(ctx)
		if well.Stop(); ctx.Err() == nil {
			set(err)
			pause(ctx, retry)
		}
	}
}

func pause(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}

// update carries out the steps that are due, and leaves those that fail for the next time.
func (c *Channel) update(ctx context.Context, now time.Time) {
	steps := c.takeSteps(now)
	var failure error
	for id, step := range steps {
		if err := step(ctx); err != nil {
			failure = fmt.Errorf("announcing service %d: %w", id, err)
			c.mu.Lock()
			if v := c.services[id]; v != nil {
				v.changed = true
			}
			c.mu.Unlock()
		}
	}
	if len(steps) > 0 {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.note(&c.publishErr, failure)
	}
}

// takeSteps decides what becomes of each service's file. The steps run without mu, as they write to the disk.
func (c *Channel) takeSteps(now time.Time) map[int]func(context.Context) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	steps := map[int]func(context.Context) error{}
	for id, v := range c.services {
		switch {
		case !v.changed && now.Before(v.due):
		case len(v.sessions) > 0:
			joined := v.joined(now.Add(lease))
			steps[id] = func(ctx context.Context) error { return c.announce(ctx, id, joined) }
			v.due, v.deleted = now.Add(renewAfter), false
		case now.Before(v.ends):
			steps[id] = func(context.Context) error { c.withdraw(id); return nil }
			v.due = v.ends
		case v.changed || !v.deleted:
			steps[id] = func(ctx context.Context) error { return c.announceDeletion(ctx, id, now) }
			v.due, v.deleted = now.Add(deletionStays), true
		default:
			steps[id] = func(context.Context) error { c.withdraw(id); delete(c.onAir, id); return nil }
			delete(c.services, id)
		}
		v.changed = false
	}
	return steps
}

// joined describes all the sessions together. It is valid as long as any of them, but not beyond limit.
func (v *service) joined(limit time.Time) (joined announce.Service) {
	for _, session := range slices.Sorted(maps.Keys(v.sessions)) {
		part := v.sessions[session]
		if part.ValidUntil.IsZero() || part.ValidUntil.After(limit) {
			part.ValidUntil = limit
		}
		if joined.ValidUntil.After(part.ValidUntil) {
			part.ValidUntil = joined.ValidUntil
		}
		part.Sessions = append(joined.Sessions, part.Sessions...)
		joined = part
	}
	return joined
}
