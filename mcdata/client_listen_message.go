package mcdata

import (
	"context"
	"fmt"

	"example.com/flutecast/mcdata/wire"
)

// handlerQueue holds the payloads that go to a handler one after another.
type handlerQueue struct {
	application string
	urgency     wire.Urgency
}

// deliver shows short data to the user or queues it for its application, in the
// order of the calls. It returns the rest of the work, which may take a while
// and must be done.
func (l *listener) deliver(ctx context.Context, r wire.Request, via wire.Via) (rest func()) {
	if r.Destination != wire.ForApplication {
		if l.OnMessage == nil {
			return func() {} // it stays open, for a client that shows messages
		}
		var read bool
		l.notify(func() { read = l.OnMessage(r) })
		return func() { l.dispose(r, via, read) }
	}
	handler := l.Handlers[r.Application]
	if handler == nil {
		return func() { l.fail(r, fmt.Errorf("no handler is configured for application %.100q", r.Application)) }
	}
	done := make(chan struct{})
	l.mu.Lock()
	queue := handlerQueue{r.Application, r.Urgency()}
	earlier := l.handling[queue]
	l.handling[queue] = done
	l.mu.Unlock()
	return func() {
		if earlier != nil {
			<-earlier
		}
		err := ctx.Err()
		if err == nil {
			err = handler(ctx, r)
		}
		close(done)
		if err == nil {
			l.dispose(r, via, true)
		} else if ctx.Err() == nil {
			l.fail(r, fmt.Errorf("the application's handler failed: %w", err))
		}
	}
}

// dispose always reports delivery, which closes the request at the server. It
// reports reading only if the sender asked.
func (l *listener) dispose(r wire.Request, via wire.Via, read bool) {
	l.report(wire.Report{TransactionID: r.TransactionID, Status: wire.Delivered, Via: via})
	if read && !wire.Delivered.Settles(r.Disposition) {
		l.report(wire.Report{TransactionID: r.TransactionID, Status: wire.Read, Via: via})
	}
}
