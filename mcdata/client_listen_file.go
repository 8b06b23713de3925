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
	answer string // the SDP for that response, on the media plane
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

// consents asks the user, where it has a choice, and reports a rejection.
func (l *listener) consents(r wire.Request) bool {
	answer := wire.Accepted
	if !r.Mandatory && l.Accept != nil {
		l.notify(func() { answer = l.Accept(r) })
	}
	if answer == wire.Rejected {
		l.report(wire.Report{TransactionID: r.TransactionID, Status: answer})
	}
	return answer == wire.Accepted
}

func (l *listener) prepareAccept(t *transfer) {
	t.accept = sync.OnceFunc(func() {
		l.report(wire.Report{TransactionID: t.Request.TransactionID, Status: wire.Accepted, SDP: t.answer})
	})
}

// receiveFile is the recipient's side of every FD procedure. get publishes the
// file and sets the transfer's Path and Via.
func (l *listener) receiveFile(ctx context.Context, t *transfer, get func(context.Context, *transfer) error) {
	r := t.Request
	if !l.consents(r) {
		return
	}
	l.prepareAccept(t)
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
	if t.Request.MBMS != nil && !l.Unicast {
		err := l.receiveBroadcast(ctx, t)
		if err == nil || ctx.Err() != nil {
			return err
		}
		l.Logger.Info("falling back on HTTP", "transaction", t.Request.TransactionID, "reason", err)
	}
	t.accept()
	return l.download(ctx, t)
}

// awaitSlot waits for a turn among the downloads.
func (l *listener) awaitSlot(ctx context.Context, r *wire.Request) (release func(), err error) {
	if r.Emergency || r.ImminentPeril {
		return func() {}, nil
	}
	select {
	case l.downloads <- struct{}{}:
		return func() { <-l.downloads }, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (l *listener) download(ctx context.Context, t *transfer) error {
	release, err := l.awaitSlot(ctx, &t.Request)
	if err != nil {
		return err
	}
	defer release()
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
