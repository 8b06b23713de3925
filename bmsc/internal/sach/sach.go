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
	"path/filepath"
	"slices"
	"sync"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/announce"
	"example.com/flutecast/sender"
)

const (
	interval = 2 * time.Second        // between repeats of a file
	settle   = 100 * time.Millisecond // a burst of changes makes one new file
	retry    = 5 * time.Second
)

// Config describes a Channel.
type Config struct {
	Dir     string // emptied at the start; it holds the files on air
	BaseURL string // under which the files and their fragments are named
	Sender  *sender.Sender
	Version func() int // a number that rises with each call, also over restarts
	Logger  *slog.Logger
}

// Channel is safe for concurrent use.
type Channel struct {
	cfg   Config
	wake  chan struct{}
	onAir map[int]string // paths, by service; Run's own

	mu       sync.Mutex
	services map[int]map[int]announce.Service // by service, then session
	changed  map[int]bool
}

// New returns a channel with nothing to announce.
func New(cfg Config) (*Channel, error) {
	if err := errors.Join(os.RemoveAll(cfg.Dir), os.MkdirAll(cfg.Dir, 0o700)); err != nil {
		return nil, err
	}
	return &Channel{
		cfg: cfg, wake: make(chan struct{}, 1), onAir: map[int]string{},
		services: map[int]map[int]announce.Service{}, changed: map[int]bool{},
	}, nil
}

// Set announces one session of a service, or with nil stops doing so.
func (c *Channel) Set(service, session int, description *announce.Service) {
	c.mu.Lock()
	defer c.mu.Unlock()
	old, known := c.services[service][session]
	switch {
	case description == nil && !known, description != nil && known && old.Version == description.Version:
		return
	case description == nil:
		if delete(c.services[service], session); len(c.services[service]) == 0 {
			delete(c.services, service)
		}
	case c.services[service] == nil:
		c.services[service] = map[int]announce.Service{session: *description}
	default:
		c.services[service][session] = *description
	}
	c.changed[service] = true
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

// Run sends until ctx ends.
func (c *Channel) Run(ctx context.Context) {
	var sending sync.WaitGroup
	defer sending.Wait()
	sending.Go(func() {
		for err := c.cfg.Sender.Run(ctx); ctx.Err() == nil; err = c.cfg.Sender.Run(ctx) {
			c.cfg.Logger.Warn("the announcement channel stopped, and will start again", "error", err)
			wait(ctx, time.After(retry))
		}
	})
	for wait(ctx, c.wake) {
		for id, service := range c.takeChanges() {
			if err := c.publish(id, service); err != nil {
				c.cfg.Logger.Error("announcing a service failed", "service", id, "error", err)
			}
		}
		wait(ctx, time.After(settle))
	}
}

func wait[T any](ctx context.Context, event <-chan T) bool {
	select {
	case <-event:
		return true
	case <-ctx.Done():
		return false
	}
}

// takeChanges joins the sessions of each changed service into one description.
func (c *Channel) takeChanges() map[int]announce.Service {
	c.mu.Lock()
	defer c.mu.Unlock()
	changes := map[int]announce.Service{}
	for id := range c.changed {
		var joined announce.Service
		for i, session := range slices.Sorted(maps.Keys(c.services[id])) {
			part := c.services[id][session]
			if i > 0 && (joined.ValidUntil.IsZero() || !part.ValidUntil.IsZero() && joined.ValidUntil.After(part.ValidUntil)) {
				part.ValidUntil = joined.ValidUntil
			}
			part.Sessions = append(joined.Sessions, part.Sessions...)
			joined = part
		}
		changes[id] = joined
	}
	clear(c.changed)
	return changes
}

func (c *Channel) publish(id int, service announce.Service) error {
	name := fmt.Sprintf("service-%d.multipart", id)
	location := c.cfg.BaseURL + "/" + name + ".gzip"
	old := c.onAir[id]
	if len(service.Sessions) == 0 {
		c.cfg.Sender.Remove(location)
		delete(c.onAir, id)
	} else if err := c.add(id, name, location, service); err != nil {
		return err
	}
	if old == "" {
		return nil
	}
	return os.Remove(old)
}

func (c *Channel) add(id int, name, location string, service announce.Service) error {
	service.Features, service.Version = []int{announce.FeatureProfile1a}, c.cfg.Version()
	bundle, err := announce.Marshal(c.cfg.BaseURL, service)
	if err != nil {
		return err
	}
	if bundle, err = announce.Compress(bundle, name); err != nil {
		return err
	}
	path := filepath.Join(c.cfg.Dir, fmt.Sprintf("%d.gzip", service.Version))
	if err := os.WriteFile(path, bundle, 0o600); err != nil {
		return err
	}
	object, err := c.cfg.Sender.Describe(context.Background(), path, location)
	if err == nil {
		object.ContentType, object.Rounds, object.Interval = "application/x-gzip", flute.Forever, interval
		_, err = c.cfg.Sender.Add(object)
	}
	if err != nil {
		return errors.Join(err, os.Remove(path))
	}
	c.onAir[id] = path
	return nil
}
