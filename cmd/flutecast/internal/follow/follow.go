// Package follow keeps a receiver joined to the sessions of service
// announcements, from files, URLs or an announcement channel.
package follow

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"os"
	"strings"
	"sync"
	"time"

	"example.com/flutecast/flute/announce"
	"example.com/flutecast/receiver"
)

const (
	refreshEvery     = 5 * time.Second
	firstRetry       = 100 * time.Millisecond
	longestRetry     = time.Second
	fetchTimeout     = 30 * time.Second
	maxAnnouncements = 256
)

// Follower joins each announcement's sessions, and leaves those that its next version drops.
type Follower struct {
	receiver *receiver.Receiver
	log      *slog.Logger

	mu     sync.Mutex
	leaves map[string]func() // by where the announcement is from
}

// New returns a Follower that has joined nothing.
func New(r *receiver.Receiver, log *slog.Logger) *Follower {
	return &Follower{receiver: r, log: log, leaves: map[string]func(){}}
}

func (f *Follower) join(from string, bundle []byte) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	leaveOld := f.leaves[from]
	if leaveOld == nil && len(f.leaves) >= maxAnnouncements {
		return fmt.Errorf("over %d announcements are followed", maxAnnouncements)
	}
	// Joining first keeps the sessions that both versions have.
	leave, err := f.receiver.JoinAnnouncement(bundle)
	if err != nil && !errors.Is(err, receiver.ErrNoSession) {
		return err
	}
	if delete(f.leaves, from); leaveOld != nil {
		leaveOld()
	}
	if err == nil {
		f.leaves[from] = leave
		f.log.Info("listening to the announced sessions", "id", f.receiver.ID())
	}
	return err
}

func readBundle(r io.Reader) ([]byte, error) {
	return io.ReadAll(io.LimitReader(r, announce.MaxSize+1)) // Parse refuses the excess
}

func readFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return readBundle(file)
}

// JoinFile joins the announcement in a file.
func (f *Follower) JoinFile(path string) error {
	bundle, err := readFile(path)
	if err == nil {
		err = f.join(path, bundle)
	}
	if err != nil {
		return fmt.Errorf("announcement %s: %w", path, err)
	}
	return nil
}

// Sessions lists the sessions of the announcement in a file, past ones too, to select from a capture.
func Sessions(path string) (sessions []receiver.Session, err error) {
	bundle, err := readFile(path)
	if err != nil {
		return nil, err
	}
	services, err := announce.Parse(bundle)
	for _, service := range services {
		for _, s := range service.Sessions {
			sessions = append(sessions, receiver.Session{Group: s.Group, Source: s.Source, TSI: s.TSI})
		}
	}
	if err == nil && len(sessions) == 0 {
		err = errors.New("it has no FLUTE session")
	}
	if err != nil {
		return nil, fmt.Errorf("announcement %s: %w", path, err)
	}
	return sessions, nil
}

// Arrived joins a received file that is an announcement, which annex L.2.3 of TS 26.346 names *.gzip.
func (f *Follower) Arrived(res receiver.Result) {
	if !res.Status.Delivered() || !strings.HasSuffix(res.Path, ".gzip") {
		return
	}
	if err := f.JoinFile(res.Path); err != nil && !errors.Is(err, receiver.ErrNoSession) {
		f.log.Warn("cannot follow an announcement", "error", err)
	}
}

// errRejected is an answer that asking again will not change.
var errRejected = errors.New("the server answered")

// Watch keeps up with the announcement at a URL until ctx ends. The server may
// start later. It fails only if the first thing that it gets is of no use.
func (f *Follower) Watch(ctx context.Context, address string) error {
	client := &http.Client{Timeout: fetchTimeout, Transport: &http.Transport{}}
	defer client.CloseIdleConnections()
	var last []byte
	for retry, warned := firstRetry, false; ; {
		bundle, err := get(ctx, client, address)
		hopeless := errors.Is(err, errRejected)
		if err == nil && !bytes.Equal(bundle, last) {
			err = f.join(address, bundle)
			if hopeless = err != nil && !errors.Is(err, receiver.ErrNoSession); !hopeless {
				last = bundle
			}
		}
		wait := refreshEvery
		switch {
		case ctx.Err() != nil:
			return nil
		case hopeless && last == nil:
			return fmt.Errorf("announcement: %w", err)
		case err == nil:
			retry, warned = firstRetry, false
		default:
			if !warned {
				f.log.Warn("cannot use the announcement; still trying", "error", err)
			}
			wait, retry, warned = retry, min(2*retry, longestRetry), true
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return nil
		}
	}
}

func get(ctx context.Context, client *http.Client, address string) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, err
	}
	resp, err := client.Do(req)
	if withURL, ok := errors.AsType[*url.Error](err); ok {
		return nil, withURL.Err // the URL is a secret
	} else if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	switch code := resp.StatusCode; {
	case code == http.StatusOK:
		return readBundle(resp.Body)
	case code >= http.StatusInternalServerError, code == http.StatusTooManyRequests, code == http.StatusRequestTimeout:
		return nil, errors.New("the server answered " + resp.Status)
	}
	return nil, fmt.Errorf("%w %s", errRejected, resp.Status)
}
