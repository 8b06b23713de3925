package mcdata

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"example.com/flutecast/internal/disk"
	"example.com/flutecast/mcdata/internal/protocol"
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
	tidy   func() // if set, is called once the user and the sender have the outcome

	// accepted is a copy that came with the user's consent while this one was being ignored. The listener's mu guards it.
	accepted *wire.Request
	// rejected ends when the user rejects the file.
	rejected context.Context
	reject   context.CancelFunc
}

var errRejected = errors.New("the user has rejected it")

func newTransfer(r wire.Request) *transfer {
	t := &transfer{ReceivedFile: ReceivedFile{Request: r}, broadcast: make(chan wire.BroadcastState, 8)}
	t.rejected, t.reject = context.WithCancel(context.Background())
	return t
}

func (l *listener) stopRejected(transaction string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if t := l.active[transaction]; t != nil {
		t.accepted = nil
		t.reject()
	}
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
	if answer == wire.Pending && r.Accepted {
		answer = wire.Accepted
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
	getting, stop := context.WithCancel(ctx)
	defer stop()
	defer context.AfterFunc(t.rejected, stop)()
	if t.Err = get(getting, t); t.Err != nil && t.rejected.Err() != nil {
		t.Err = errRejected
	}
	t.Elapsed = time.Since(began)
	if t.tidy != nil {
		defer t.tidy()
	}
	if t.Err != nil && ctx.Err() != nil {
		return
	}
	if l.OnFile != nil {
		l.notify(func() { l.OnFile(t.ReceivedFile) })
	}
	switch {
	case t.Err == nil:
		l.report(wire.Report{TransactionID: r.TransactionID, Status: wire.Completed, Via: t.Via})
	case !errors.Is(t.Err, errRejected):
		l.fail(r, t.Err)
	}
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
	// The download does not wait for the response to reach the server's disk.
	var responding sync.WaitGroup
	responding.Go(t.accept)
	defer responding.Wait()
	return l.download(ctx, t)
}

// awaitTurn waits for a turn in the lane of a transfer of size bytes. If there is
// none at once, it calls waiting first.
func (l *listener) awaitTurn(ctx context.Context, r *wire.Request, size int64, waiting func()) (release func(), err error) {
	turns := l.turns[protocol.LaneOf(r.Urgency(), size)]
	if len(turns) == cap(turns) && waiting != nil {
		waiting()
	}
	select {
	case turns <- struct{}{}:
		return func() { <-turns }, nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// download waits for a server that is away, however long: it refuses once the file has expired.
// It waits out a shortage here for a while too, and leaves its turn to others meanwhile.
func (l *listener) download(ctx context.Context, t *transfer) error {
	const firstWait, longestWait, patience = 500 * time.Millisecond, 15 * time.Second, 10 * time.Minute
	var waited time.Duration
	for wait := firstWait; ; wait = min(2*wait, longestWait) {
		err := l.downloadInTurn(ctx, t)
		if !disk.Full(err) && !disk.Short(err) || waited > patience {
			return err
		}
		if waited == 0 {
			l.Logger.Warn("cannot store a file; still trying", "transaction", t.Request.TransactionID, "error", err)
		}
		if waited += wait; !pause(ctx, wait) {
			return err
		}
	}
}

func (l *listener) downloadInTurn(ctx context.Context, t *transfer) error {
	release, err := l.awaitTurn(ctx, &t.Request, t.Request.Content.Size, nil)
	if err != nil {
		return err
	}
	defer release()
	t.Via = wire.ViaHTTP
	t.Path, err = l.client.save(ctx, &t.Request, l.inbox, 0)
	return err
}
