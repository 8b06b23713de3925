// Package follow keeps a receiver joined to the sessions of service
// announcements, from files, URLs or an announcement channel.
package follow

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"example.com/flutecast/flute/announce"
	"example.com/flutecast/receiver"
)

const (
	maxAnnouncements = 256
	maxWaiting       = 4096 // files that could not be followed yet
	reviewEvery      = time.Second
	// A session that has ended is kept for its repairs and reports: for leastGrace beyond
	// the time that its procedures ask for, and up to mostGrace while files are unfinished.
	leastGrace, mostGrace = 2 * time.Second, 10 * time.Minute
)

var errTooMany = fmt.Errorf("over %d announcements are followed", maxAnnouncements)

// Receiver is what a Follower needs of a [receiver.Receiver].
type Receiver interface {
	JoinAnnouncement(bundle []byte) (leave func(), err error)
	Stats() receiver.Stats
	ID() string
}

// Follower joins each announcement's sessions, and leaves those that have ended or that its next version drops.
type Follower struct {
	receiver Receiver
	log      *slog.Logger

	mu       sync.Mutex
	joined   map[string]*followed // by where the announcement is from
	waiting  map[string]struct{}  // paths
	unusable error                // why the announcement at the URL could not be used, the last time
}

type followed struct {
	bundle []byte
	leave  func()
	ends   []end // of the sessions that are joined
}

type end struct {
	at     time.Time
	window time.Duration // in which its repairs and reports are due
}

// New returns a Follower that has joined nothing.
func New(r Receiver, log *slog.Logger) *Follower {
	return &Follower{receiver: r, log: log, joined: map[string]*followed{}, waiting: map[string]struct{}{}}
}

func (f *Follower) join(from string, bundle []byte) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.windDown(from, bundle) {
		return nil
	}
	err := f.replace(from, bundle)
	if err == nil {
		f.log.Info("listening to the announced sessions", "id", f.receiver.ID())
	}
	return err
}

// windDown takes a version which says that the joined sessions have been stopped.
// They get the same time for their repairs and reports as after a stop that was foreseen.
func (f *Follower) windDown(from string, bundle []byte) bool {
	old, now := f.joined[from], time.Now()
	if old == nil {
		return false
	}
	services, _ := announce.Parse(bundle) // replace names the fault
	services = slices.DeleteFunc(services, func(s announce.Service) bool { return !s.ValidUntil.IsZero() && s.ValidUntil.Before(now) })
	running := func(s announce.Session) bool { return s.Stop.IsZero() || !s.Stop.Before(now) }
	ends := comingEnds(services, now.Add(-mostGrace))
	if len(ends) == 0 || slices.ContainsFunc(services, func(s announce.Service) bool { return slices.ContainsFunc(s.Sessions, running) }) {
		return false
	}
	old.bundle, old.ends = bundle, ends
	return true
}

func (f *Follower) replace(from string, bundle []byte) error {
	services, err := announce.Parse(bundle)
	if err != nil {
		return err
	}
	ends := comingEnds(services, time.Now())
	// Joining first keeps the sessions that both versions have.
	leave, err := f.receiver.JoinAnnouncement(bundle)
	if err != nil && !errors.Is(err, receiver.ErrNoSession) {
		return err
	}
	if f.drop(from); err != nil {
		return err
	}
	if len(f.joined) >= maxAnnouncements {
		leave()
		return errTooMany
	}
	f.joined[from] = &followed{bundle, leave, ends}
	return nil
}

func (f *Follower) drop(from string) {
	if old := f.joined[from]; old != nil {
		delete(f.joined, from)
		old.leave()
	}
}

func comingEnds(services []announce.Service, now time.Time) (ends []end) {
	for _, service := range services {
		for _, s := range service.Sessions {
			at, p := s.Stop, s.Procedures
			if at.IsZero() || !service.ValidUntil.IsZero() && service.ValidUntil.Before(at) {
				at = service.ValidUntil
			}
			if at.After(now) {
				ends = append(ends, end{at, p.RepairOffset + p.RepairWindow + p.ReportOffset + p.ReportWindow})
			}
		}
	}
	return ends
}

// Run leaves the sessions whose time is over, and tries again the files that could not be followed, until ctx ends.
func (f *Follower) Run(ctx context.Context) {
	ticker := time.NewTicker(reviewEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			for _, path := range f.review(time.Now()) {
				if errors.Is(f.follow(path), errTooMany) {
					break
				}
			}
		case <-ctx.Done():
			return
		}
	}
}

// review returns the files to try again.
func (f *Follower) review(now time.Time) []string {
	f.mu.Lock()
	defer f.mu.Unlock()
	idle := sync.OnceValue(func() bool { return f.receiver.Stats().Active == 0 })
	over := func(e end) bool {
		past := now.Sub(e.at) - e.window
		return past > mostGrace || past > leastGrace && idle()
	}
	for from, a := range maps.Clone(f.joined) {
		if slices.ContainsFunc(a.ends, over) && errors.Is(f.replace(from, a.bundle), receiver.ErrNoSession) {
			f.log.Info("an announcement's sessions have ended", "followed", len(f.joined))
		}
	}
	if len(f.joined) >= maxAnnouncements {
		return nil
	}
	return slices.Collect(maps.Keys(f.waiting))
}
