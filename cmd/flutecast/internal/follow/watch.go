package follow

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"example.com/flutecast/receiver"
)

const (
	refreshEvery = 5 * time.Second
	listenEvery  = time.Second
	firstRetry   = 100 * time.Millisecond
	longestRetry = time.Second
	fetchTimeout = 30 * time.Second
	// goneAfter is how long a URL must answer 404 before its sessions are left.
	goneAfter = 30 * time.Second
)

// errRejected is an answer that asking again will not change.
var errRejected = errors.New("the server answered")

var errGone = fmt.Errorf("%w 404 Not Found", errRejected)

// Watch keeps up with the announcement at a URL until ctx ends. The server may
// start later. It fails only if the first thing that it gets is of no use.
func (f *Follower) Watch(ctx context.Context, address string) error {
	client := &http.Client{Timeout: fetchTimeout, Transport: &http.Transport{
		ResponseHeaderTimeout: 2 * refreshEvery, // a kept connection dies in silence when an address changes
		HTTP2:                 &http.HTTP2Config{SendPingTimeout: refreshEvery},
	}}
	defer client.CloseIdleConnections()
	var last []byte // that is joined
	var seenAt time.Time
	quiet := silence{stats: f.receiver.Stats}
	for retry, warned := firstRetry, false; ; {
		bundle, err := get(ctx, client, address)
		hopeless := errors.Is(err, errRejected)
		if err == nil && (!bytes.Equal(bundle, last) || !f.follows(address)) {
			err = f.join(address, bundle)
			if hopeless = err != nil && !errors.Is(err, receiver.ErrNoSession); !hopeless {
				last = bundle
			}
		}
		if !errors.Is(err, errGone) {
			seenAt = time.Now()
		} else if time.Since(seenAt) > goneAfter {
			f.mu.Lock()
			f.drop(address)
			f.mu.Unlock()
		}
		f.mu.Lock()
		f.unusable = err
		f.mu.Unlock()
		wait := refreshEvery
		switch {
		case ctx.Err() != nil:
			return nil
		case hopeless && last == nil:
			return fmt.Errorf("announcement: %w", err)
		case errors.Is(err, receiver.ErrNoSession) && warned:
		case err == nil:
			retry, warned = firstRetry, false
		default:
			if errors.Is(err, receiver.ErrNoSession) { // as after every broadcast that was stopped
				f.log.Info("the announcement has no broadcast that is running or still to come; waiting for one")
			} else if !warned {
				f.log.Warn("cannot use the announcement; still trying", "error", err)
			}
			wait, retry, warned = retry, min(2*retry, longestRetry), true
		}
		if !quiet.pause(ctx, wait) {
			return nil
		}
	}
}

// silence notices that multicast has stopped. Another server may have taken over, whose
// packets the announcement's source filter keeps out, and until then all comes by unicast.
type silence struct {
	stats   func() receiver.Stats
	last    receiver.Stats
	flowing bool // between the two looks before
}

// pause waits, but not beyond the start of a silence or a repair within one. It reports whether ctx is alive.
func (s *silence) pause(ctx context.Context, wait time.Duration) bool {
	for ; wait > 0; wait -= listenEvery {
		select {
		case <-time.After(min(wait, listenEvery)):
		case <-ctx.Done():
			return false
		}
		now, before, flowed := s.stats(), s.last, s.flowing
		s.last, s.flowing = now, now.Packets > before.Packets
		if !s.flowing && (flowed || now.RepairedBytes > before.RepairedBytes) {
			break
		}
	}
	return true
}

// Err tells why nothing is joined, if that is because the announcement at the URL
// cannot be used. One that has no session at present is no fault of the receiver.
func (f *Follower) Err() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.joined) > 0 || f.unusable == nil || errors.Is(f.unusable, receiver.ErrNoSession) {
		return nil
	}
	return fmt.Errorf("cannot use the announcement: %w", f.unusable)
}

func (f *Follower) follows(from string) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.joined[from] != nil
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
	case code == http.StatusNotFound:
		return nil, errGone
	case code >= http.StatusInternalServerError, code == http.StatusTooManyRequests, code == http.StatusRequestTimeout:
		return nil, errors.New("the server answered " + resp.Status)
	}
	return nil, fmt.Errorf("%w %s", errRejected, resp.Status)
}
