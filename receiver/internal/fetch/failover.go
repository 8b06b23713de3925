package fetch

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"example.com/flutecast/flute/repair"
)

const (
	maxShun = time.Hour   // whatever Retry-After says
	maxWait = time.Minute // in all, for busy servers, in one call
)

type statusError struct {
	code int
	text string // the start of a text/plain body
}

func (e *statusError) Error() string {
	if e.text == "" {
		return fmt.Sprintf("HTTP status %d", e.code)
	}
	return fmt.Sprintf("HTTP status %d: %q", e.code, e.text)
}

// is reports a 400 with one of the error codes of clause 9.3.7.1.
func (e *statusError) is(code string) bool {
	return e.code == http.StatusBadRequest && strings.HasPrefix(e.text, code)
}

func (e *statusError) Is(target error) bool {
	switch e.code {
	case http.StatusForbidden:
		return target == ErrForbidden
	case http.StatusBadRequest, http.StatusRequestEntityTooLarge:
		if target == ErrRejected {
			return true
		}
	}
	gone := []int{http.StatusNotFound, http.StatusGone, http.StatusPreconditionFailed}
	return target == ErrGone && (slices.Contains(gone, e.code) || e.is("0001") || e.is("0002"))
}

type busyError struct{ until time.Time }

func (e *busyError) Error() string {
	return "the server is busy until " + e.until.Format(time.TimeOnly)
}

// failure reads an answer that is not 2xx.
func (c *Client) failure(resp *http.Response) error {
	text, _ := io.ReadAll(io.LimitReader(resp.Body, 4<<10)) // the status says enough
	if resp.StatusCode == http.StatusServiceUnavailable || resp.StatusCode == http.StatusTooManyRequests {
		if wait, ok := retryAfter(resp.Header); ok {
			until := time.Now().Add(min(max(wait, 100*time.Millisecond), maxShun))
			remember(c, c.busy, resp.Request.URL.Host, until)
			return &busyError{until}
		}
	}
	err := &statusError{code: resp.StatusCode}
	if strings.HasPrefix(resp.Header.Get("Content-Type"), "text/plain") {
		err.text = strings.TrimSpace(string(text[:min(len(text), 200)]))
	}
	return err
}

func retryAfter(h http.Header) (time.Duration, bool) {
	if seconds, err := strconv.ParseUint(h.Get("Retry-After"), 10, 32); err == nil {
		return time.Duration(seconds) * time.Second, true
	}
	until, err := http.ParseTime(h.Get("Retry-After"))
	if now, dateErr := http.ParseTime(h.Get("Date")); dateErr == nil { // the server's clock, not ours
		return until.Sub(now), err == nil
	}
	return time.Until(until), err == nil
}

// attempt is one way to finish a job.
type attempt struct {
	server string // for messages
	try    func() error
}

// fatalError ends a job, since no other server would do better.
type fatalError struct{ error }

// failover tries each attempt in turn until one succeeds (clause 9.3.8). A busy
// server gets another turn after its Retry-After, once the others have failed.
func (c *Client) failover(ctx context.Context, attempts []attempt) error {
	if len(attempts) == 0 {
		return ErrNoServer
	}
	var failed failures
	for waited := time.Duration(0); ; {
		var busy []attempt
		var soonest *busyError
		for _, a := range attempts {
			err := a.try()
			if fatal, ok := errors.AsType[fatalError](err); ok {
				return fatal.error
			} else if err == nil {
				return nil
			} else if ctx.Err() != nil {
				return ctx.Err()
			}
			c.log.Debug("repair server failed", "server", a.server, "error", err)
			if b, ok := errors.AsType[*busyError](err); !ok {
				failed = append(failed, fmt.Errorf("%s: %w", a.server, err))
			} else if busy = append(busy, a); soonest == nil || b.until.Before(soonest.until) {
				soonest = b
			}
		}
		if soonest == nil {
			return failed
		}
		wait := time.Until(soonest.until)
		if waited += max(wait, 100*time.Millisecond); waited > maxWait {
			return append(failed, soonest)
		}
		select { // the spread keeps those who were refused together from returning together
		case <-time.After(repair.Backoff(wait, wait/2, nil)):
			attempts = busy
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// failures is one error for each server.
type failures []error

func (f failures) Error() string {
	var texts []string
	for _, err := range f {
		texts = append(texts, err.Error())
	}
	return strings.Join(slices.Compact(texts), "; ")
}

// Is holds only for what is true of every server that may be asked: a file is not
// gone while one that might have it is out of reach.
func (f failures) Is(target error) bool {
	found := false
	for _, err := range f {
		if errors.Is(err, target) {
			found = true
		} else if !errors.Is(err, ErrRefused) {
			return false
		}
	}
	return found
}

// shuffled picks uniformly within a list (clause 9.3.5), of bounded length.
func shuffled(urls []string) []string {
	urls = slices.Clone(urls)
	rand.Shuffle(len(urls), func(i, j int) { urls[i], urls[j] = urls[j], urls[i] })
	return urls[:min(len(urls), 16)]
}

// host names a server in a message, without the path.
func host(url string) string {
	_, rest, _ := strings.Cut(url, "//")
	name, _, _ := strings.Cut(rest, "/")
	return name[strings.LastIndex(name, "@")+1:]
}
