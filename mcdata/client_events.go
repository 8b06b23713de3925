package mcdata

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"slices"
	"strconv"
	"time"

	"example.com/flutecast/mcdata/internal/rest"
	"example.com/flutecast/mcdata/wire"
)

// maxEvent bounds one event. The largest are aggregated reports.
const maxEvent = 32 << 20

// Events calls handle with each event of the user's stream: first the requests
// that are still open, then a Ready, then live events. It resumes a broken
// connection without loss, with another Ready, and returns when ctx ends or the
// server refuses. Listen is built on it.
func (c *Client) Events(ctx context.Context, handle func(wire.Event)) error {
	return c.follow(ctx, "", handle, func(error) {})
}

func (c *Client) follow(ctx context.Context, query string, handle func(wire.Event), broke func(error)) error {
	var last string
	for wait := 50 * time.Millisecond; ; wait = min(2*wait, maxRetryWait) {
		err := c.readEvents(ctx, query, last, func(e wire.Event) {
			if e.ID != 0 || e.Ready != nil {
				last, wait = strconv.FormatInt(e.ID, 10), 50*time.Millisecond
			}
			handle(e)
		})
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if !rest.Transient(err) {
			return err
		}
		broke(err)
		cmp.Or(c.HTTP, http.DefaultClient).CloseIdleConnections() // they may be as dead
		pause(ctx, wait)
	}
}

// readEvents reads one connection, and always returns an error.
func (c *Client) readEvents(ctx context.Context, query, last string, handle func(wire.Event)) error {
	// A new attempt is quicker than the system's ever rarer repeats of a lost one.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	connecting := time.AfterFunc(2*rest.OutOfReach, cancel)
	defer connecting.Stop()
	req, err := c.endpoint().NewRequest(ctx, http.MethodGet, "/events?"+query, nil)
	if err != nil {
		return wire.Errorf(wire.Invalid, "", "%v", err)
	}
	if last != "" {
		req.Header.Set("Last-Event-ID", last)
	}
	resp, err := c.endpoint().Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	connecting.Stop()
	lines := bufio.NewScanner(resp.Body)
	lines.Buffer(nil, maxEvent)
	for lines.Scan() && ctx.Err() == nil {
		if data, ok := bytes.CutPrefix(lines.Bytes(), []byte("data:")); ok {
			var e wire.Event
			if err := json.Unmarshal(data, &e); err != nil {
				return err
			}
			handle(e)
		}
	}
	return cmp.Or(lines.Err(), io.ErrUnexpectedEOF)
}

// Wait follows a transaction that the user sent until every recipient has an
// outcome, and returns it. It gives up on the others once, for as long as
// patience, none has reported and none is connected and downloading: they may
// still get the request later. progress, if not nil, sees reports as they come.
func (c *Client) Wait(ctx context.Context, id string, patience time.Duration, progress func(wire.Report)) (wire.Transaction, error) {
	ctx, cancel := context.WithCancel(ctx)
	changed, ended := make(chan struct{}, 1), make(chan struct{})
	go func() {
		defer close(ended)
		// The stream only makes this quick: the state is read from the server.
		_ = c.follow(ctx, "reports-only=true", func(e wire.Event) {
			if e.Ready != nil || slices.ContainsFunc(e.Reports, func(r wire.Report) bool { return r.TransactionID == id }) {
				select {
				case changed <- struct{}{}:
				default:
				}
			}
		}, func(error) {})
	}()
	defer func() { cancel(); <-ended }()

	var t wire.Transaction
	w := waiter{seen: map[string]wire.Status{}, progress: progress, active: time.Now()}
	for {
		began := time.Now()
		err := retry(ctx, max(patience, submitPatience), func() error {
			latest, err := c.Transaction(ctx, id)
			if err == nil {
				t = latest
			}
			return err
		})
		if err != nil || w.update(t) || time.Since(w.active) >= patience && !w.busy {
			return t, err
		}
		pause(ctx, time.Millisecond+min(4*time.Since(began), time.Second)) // a large group's state is costly
		select {
		case <-changed:
		case <-time.After(time.Second):
		case <-ctx.Done():
			return t, ctx.Err()
		}
	}
}

type waiter struct {
	seen     map[string]wire.Status
	progress func(wire.Report)
	active   time.Time // of the last sign of life
	busy     bool      // a connected recipient is downloading
}

// update reports whether every recipient has an outcome.
func (w *waiter) update(t wire.Transaction) (settled bool) {
	settled, w.busy = true, false
	for _, r := range t.Reports {
		if w.seen[r.User] != r.Status {
			w.seen[r.User], w.active = r.Status, time.Now()
			if w.progress != nil {
				w.progress(r)
			}
		}
		w.busy = w.busy || r.Status == wire.Accepted && r.Connected && !r.Stalled
		settled = settled && r.Status.Settles(t.Request.Disposition)
	}
	if w.busy {
		w.active = time.Now()
	}
	return settled
}
