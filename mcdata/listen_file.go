package mcdata

import (
	"context"
	"slices"
	"sync"
	"time"

	"example.com/flutecast/mcdata/wire"
)

// transfer is a request that the listener is working on.
type transfer struct {
	ReceivedFile
	broadcast chan wire.BroadcastState

	// accept sends the FD response, once. A way of receiving calls it when it is
	// ready, because the server starts sending on it.
	accept func()
}

func newTransfer(r wire.Request) *transfer {
	return &transfer{ReceivedFile: ReceivedFile{Request: r}, broadcast: make(chan wire.BroadcastState, 8)}
}

func (t *transfer) tell(state wire.BroadcastState) {
	select {
	case t.broadcast <- state:
	default: // nobody is waiting for the broadcast any more
	}
}

func (l *listener) broadcastMoved(b wire.Broadcast) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if t := l.active[b.TransactionID]; t != nil {
		t.tell(b.State)
	}
}

// keepBroadcasts ends the wait for those that ended while the stream was down.
func (l *listener) keepBroadcasts(onAir []string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for id, t := range l.active {
		if !slices.Contains(onAir, id) {
			t.tell(wire.BroadcastEnded)
		}
	}
}

// receiveFile is the recipient's side of every FD procedure. get publishes the
// file and sets the transfer's Path and Via.
func (l *listener) receiveFile(ctx context.Context, t *transfer, get func(context.Context, *transfer) error) {
	r := t.Request
	answer := wire.Accepted
	if !r.Mandatory && l.Accept != nil {
		l.notify(func() { answer = l.Accept(r) })
	}
	respond := func() { l.report(wire.Report{TransactionID: r.TransactionID, Status: answer}) }
	if answer != wire.Accepted {
		if answer == wire.Rejected {
			respond()
		}
		return
	}
	t.accept = sync.OnceFunc(respond)
	if l.OnStart != nil {
		l.notify(func() { l.OnStart(r) })
	}
	began := time.Now()
	t.Err = get(ctx, t)
	t.Elapsed = time.Since(began)
	if t.Err != nil && ctx.Err() != nil {
		return
	}
	if l.OnFile != nil {
		l.notify(func() { l.OnFile(t.ReceivedFile) })
	}
	if t.Err != nil {
		l.fail(r, t.Err)
		return
	}
	l.report(wire.Report{TransactionID: r.TransactionID, Status: wire.Completed, Via: t.Via})
}

// fetch gets a file that has a content reference: over MBMS if that is on offer
// and works, and otherwise from the content server.
func (l *listener) fetch(ctx context.Context, t *transfer) error {
	if t.Request.Content == nil {
		return wire.Errorf(wire.Invalid, "content", "is mandatory")
	}
	t.accept()
	return l.download(ctx, t)
}

func (l *listener) download(ctx context.Context, t *transfer) error {
	if !t.Request.Emergency && !t.Request.ImminentPeril {
		select {
		case l.downloads <- struct{}{}:
			defer func() { <-l.downloads }()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	file, err := l.inbox.Create(*t.Request.Content)
	if err != nil {
		return err
	}
	defer file.Discard()
	if err := l.client.download(ctx, &t.Request, file); err != nil {
		return err
	}
	t.Via = wire.ViaHTTP
	t.Path, err = file.Publish()
	return err
}
