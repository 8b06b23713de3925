package offnet

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"example.com/flutecast/mcdata/wire"
)

// maxActive bounds the ordinary requests being handled. A further one is reported as failed.
const maxActive = 256

// ErrSenderGone ends the handling of a file whose sender has stopped.
var ErrSenderGone = fmt.Errorf("the sender has not been heard for %s", silence)

// Listener says which requests are a client's, and what it does with them.
type Listener struct {
	// Dir holds the record of handled requests. The caller has locked it.
	Dir    string
	Groups []string // nil means all
	// Ready, if set, is called once requests can be heard.
	Ready func()
	// Handle is called once for each request, concurrently, with its file if that came
	// in the same signal. Only Status, Via and Reason of a report count.
	Handle func(ctx context.Context, r *wire.Request, enclosure []byte, report func(wire.Report))
}

type listener struct {
	Listener
	link   *link
	ledger *ledger
	tasks  sync.WaitGroup

	mu     sync.Mutex
	active map[string]*handling // by transaction
	// confirmed holds, for a moment, the reports that their senders say they have.
	confirmed map[confirmation]bool
}

type confirmation struct {
	transaction string
	status      wire.Status
}

type handling struct {
	last     wire.Report
	watchdog *time.Timer
}

// Listen handles requests until ctx ends, and returns once its reports have left.
func Listen(ctx context.Context, c Config, config Listener) error {
	ledger, err := openLedger(filepath.Join(config.Dir, "off-network.json"))
	if err != nil {
		return err
	}
	link, err := openLink(c, 0)
	if err != nil {
		return err
	}
	defer link.close()
	l := &listener{Listener: config, link: link, ledger: ledger, active: map[string]*handling{}, confirmed: map[confirmation]bool{}}
	defer l.tasks.Wait()
	if l.Ready != nil {
		l.Ready()
	}
	for {
		select {
		case <-ctx.Done():
			return nil
		case m := <-link.signals:
			if m.Heard != nil && m.Heard.Statuses[c.User] != "" {
				l.confirm(confirmation{m.Heard.TransactionID, m.Heard.Statuses[c.User]})
			}
			if m.Request != nil && l.addressed(m.Request) {
				if err := l.hear(ctx, m.Request, m.File); err != nil {
					link.warn("ignoring an off-network request", "from", m.Request.From, "error", err)
				}
			}
		}
	}
}

func (l *listener) addressed(r *wire.Request) bool {
	user := l.link.User
	return r.From != user && (r.To == user ||
		r.Group != "" && (l.Groups == nil || slices.Contains(l.Groups, r.Group)) && (len(r.Members) == 0 || slices.Contains(r.Members, user)))
}

// hear starts on a new request, and answers a repeat with the last report.
func (l *listener) hear(ctx context.Context, r *wire.Request, enclosure []byte) error {
	if err := Validate(r); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if h := l.active[r.TransactionID]; h != nil {
		h.watchdog.Reset(silence)
		l.remind(h.last)
		return nil
	}
	last, known, err := l.ledger.check(r, time.Now())
	switch {
	case known:
		l.remind(last)
		return nil
	case err != nil:
		return err
	case len(l.active) >= maxActive && r.Urgency() == wire.Normal:
		err := fmt.Errorf("the recipient is busy with %d other requests", len(l.active))
		l.send(wire.Report{TransactionID: r.TransactionID, User: l.link.User, Status: wire.Failed, Reason: err.Error()}, 1)
		return err
	}
	ctx, cancel := context.WithCancelCause(ctx)
	h := &handling{last: wire.Report{TransactionID: r.TransactionID, User: l.link.User, Status: wire.Pending}}
	h.watchdog = time.AfterFunc(silence, func() {
		if r.Kind.IsFile() {
			cancel(ErrSenderGone)
		}
	})
	l.active[r.TransactionID] = h
	l.tasks.Go(func() {
		defer cancel(nil)
		if err := l.handle(ctx, r, enclosure, h); err != nil {
			l.link.Logger.Error("cannot record an off-network request against replay", "error", err)
		}
		l.mu.Lock()
		defer l.mu.Unlock()
		h.watchdog.Stop()
		delete(l.active, r.TransactionID)
	})
	return nil
}

// handle records a message before it is shown, and a file once it has an
// outcome: a listener that is restarted during a transfer takes it up again.
func (l *listener) handle(ctx context.Context, r *wire.Request, enclosure []byte, h *handling) (err error) {
	last := h.last
	if !r.Kind.IsFile() {
		if err := l.ledger.record(r, last, time.Now()); err != nil {
			return err
		}
	}
	l.Handle(ctx, r, enclosure, func(report wire.Report) {
		last.Status, last.Via, last.Reason, last.Time = report.Status, report.Via, report.Reason, time.Now().UTC()
		if last.Status != wire.Accepted {
			err = l.ledger.record(r, last, time.Now())
		}
		l.mu.Lock()
		defer l.mu.Unlock()
		h.last = last
		l.send(last, reportCopies)
	})
	if last.Status == wire.Pending && r.Kind.IsFile() && !errors.Is(context.Cause(ctx), context.Canceled) {
		return l.ledger.record(r, last, time.Now()) // ignored, and not to be asked again
	}
	return err
}

func (l *listener) confirm(c confirmation) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.confirmed[c] = true
	time.AfterFunc(2*heartbeat, func() { // a sender that still asks then gets its answer again
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.confirmed, c)
	})
}

// remind answers a repeat, unless the report's own copies are still leaving. It is called with mu held.
func (l *listener) remind(last wire.Report) {
	if time.Since(last.Time).Abs() > reportCopies*reportSpacing && !l.confirmed[confirmation{last.TransactionID, last.Status}] {
		l.send(last, 1)
	}
}

// needless reports whether the sender has a report, or a later one has overtaken it.
func (l *listener) needless(report wire.Report) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	h := l.active[report.TransactionID]
	return l.confirmed[confirmation{report.TransactionID, report.Status}] || report.Status == wire.Accepted && (h == nil || h.last != report)
}

func (l *listener) send(report wire.Report, copies int) {
	if report.Status == wire.Pending {
		return
	}
	l.tasks.Go(func() {
		datagrams, err := l.link.sealer.seal(signal{Report: &report})
		for i := 0; i < copies && datagrams != nil; i++ {
			if i > 0 {
				if time.Sleep(reportSpacing); l.needless(report) {
					return
				}
			}
			err = l.link.write(datagrams) // the link may be back for the next copy
		}
		if err != nil {
			l.link.warn("cannot send an off-network report", "error", err)
		}
	})
}
