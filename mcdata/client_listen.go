package mcdata

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"example.com/flutecast/internal/dirlock"
	"example.com/flutecast/mcdata/internal/client/inbox"
	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/wire"
)

const (
	// farewell is how long the last reports may take once the client is stopping.
	farewell = 3 * time.Second
	// Between this many and twice as many of the latest messages are known when they come again.
	rememberedMessages = 4096
)

// ListenConfig says what a listening client does with what it gets. All but Dir
// is optional. The On functions are called one at a time, as is Accept, so one that
// waits for the user holds up emergencies too.
type ListenConfig struct {
	Dir       string   // where files land
	Interface string   // for MBMS; empty means loopback
	Unicast   bool     // never join an MBMS session
	Groups    []string // to affiliate to; nil means all of the user's
	Aliases   []string // functional aliases to activate

	// Accept answers a file request that is not mandatory, or an invitation to a
	// session, with wire.Accepted or wire.Rejected, or ignores it with
	// wire.Pending: the user can then take the file up with [Client.Answer]. Nil accepts all.
	Accept func(wire.Request) wire.Status
	// Handlers take the payloads for applications, by application identifier.
	// Each is called in order of arrival, except that a payload does not wait for a less
	// urgent one, whose call may be running. An error is reported to the sender.
	Handlers map[string]func(context.Context, wire.Request) error

	OnReady   func(wire.Profile)             // the first connection is up
	OnStart   func(wire.Request)             // a file is accepted
	OnFile    func(ReceivedFile)             // a file is published, or has failed
	OnMessage func(wire.Request) (read bool) // short data for the user
	OnSession func(*Session)                 // a session is joined; its messages go to OnMessage
	OnGroup   func(wire.GroupState)          // a group's emergency state was cancelled

	Drop   func() bool  // if it returns true a multicast packet is lost; for tests and demonstrations
	Logger *slog.Logger // nil discards
}

// ReceivedFile is the outcome of an accepted file request.
type ReceivedFile struct {
	Request wire.Request
	Path    string // empty if Err is set
	Via     wire.Via
	Elapsed time.Duration
	Err     error

	// Over MBMS: symbols that arrived and that FEC rebuilt, and bytes repaired by unicast.
	ReceivedSymbols, RecoveredSymbols, RepairedBytes int64
}

type listener struct {
	ListenConfig
	client    *Client
	direct    func(wire.Report) // off-network, it takes the reports in place of client
	profile   wire.Profile      // as it was at the start
	joined    []membership      // owned by register
	inbox     *inbox.Inbox
	turns     [protocol.Lanes]chan struct{}
	workers   sync.WaitGroup
	lingering context.Context // ends a little after Listen's
	callbacks sync.Mutex
	handling  map[handlerQueue]chan struct{} // closed when its latest payload is done

	mu     sync.Mutex
	active map[string]*transfer // by transaction
	recent [2]map[string]bool   // transactions of messages, newer and older
	tuned  int                  // MBMS receptions under way
}

// Listen affiliates the user, then receives files and short data and reports on
// them until ctx ends, which is not an error. It waits for a server that is
// not up yet, outlasts restarts, and affiliates to groups as the user gains them.
// Requests that it did not finish come again the next time, and downloads resume.
func (c *Client) Listen(ctx context.Context, config ListenConfig) error {
	l := newListener(c, config)
	unlock, err := l.openInbox()
	if err != nil {
		return err
	}
	defer unlock()
	if err = l.checkInterface(); err == nil {
		err = l.awaitServer(ctx)
	}
	if err == nil {
		err = l.run(ctx)
	}
	if ctx.Err() != nil {
		return nil
	}
	return err
}

func newListener(c *Client, config ListenConfig) *listener {
	config.Logger = orDiscard(config.Logger)
	l := &listener{ListenConfig: config, client: c, handling: map[handlerQueue]chan struct{}{}, active: map[string]*transfer{}}
	for lane := range protocol.Lanes {
		l.turns[lane] = make(chan struct{}, lane.Turns())
	}
	return l
}

func (l *listener) openInbox() (unlock func(), err error) {
	if l.Dir == "" {
		return nil, errors.New("mcdata: ListenConfig needs a Dir")
	}
	if unlock, err = dirlock.Acquire(filepath.Join(l.Dir, ".flutecast")); err != nil {
		return nil, err
	}
	if l.inbox, err = inbox.Open(l.Dir); err != nil {
		unlock()
	}
	return unlock, err
}

// begin returns the context for the listener's work. finish ends it, and waits
// for the work and its last reports.
func (l *listener) begin(ctx context.Context) (_ context.Context, finish func()) {
	ctx, stop := context.WithCancel(ctx)
	lingering, giveUp := context.WithCancel(context.WithoutCancel(ctx))
	l.lingering = lingering
	return ctx, func() {
		stop()
		defer time.AfterFunc(farewell, giveUp).Stop()
		l.workers.Wait()
		giveUp()
	}
}

func (l *listener) run(ctx context.Context) error {
	ctx, finish := l.begin(ctx)
	defer finish()
	first, up, refresh := true, false, l.refresher(ctx)
	return l.client.follow(ctx, fmt.Sprintf("multicast=%t", !l.Unicast), func(e wire.Event) {
		if e.Refresh || e.Ready != nil {
			refresh()
		}
		l.dispatch(ctx, e)
		if up = up || e.Ready != nil; up && first && l.OnReady != nil {
			first = false
			l.notify(func() { l.OnReady(l.profile) })
		}
	}, func(err error) {
		if up {
			l.Logger.Warn("lost the MCData server; reconnecting", "error", err)
		}
		up = false
	})
}

func (l *listener) notify(callback func()) {
	l.callbacks.Lock()
	defer l.callbacks.Unlock()
	callback()
}

func (l *listener) dispatch(ctx context.Context, e wire.Event) {
	switch {
	case e.Request != nil && !awaitsUpload(e.Request):
		l.take(ctx, *e.Request)
	case e.Probe != nil && !l.Unicast:
		l.workers.Go(func() { l.answerProbe(ctx, e.Probe) })
	case e.Broadcast != nil:
		l.broadcastMoved(*e.Broadcast)
	case e.Rejected != "":
		l.stopRejected(e.Rejected)
	case e.Ready != nil:
		l.keepBroadcasts(e.Ready.Broadcasts)
	case e.Group != nil && l.OnGroup != nil:
		l.notify(func() { l.OnGroup(*e.Group) })
	}
}

// take starts the procedure for a request, unless it is already under way.
func (l *listener) take(ctx context.Context, r wire.Request) {
	t := newTransfer(r)
	l.mu.Lock()
	earlier := l.active[r.TransactionID]
	known := earlier != nil || r.Kind == wire.SDS && l.repeats(r.TransactionID)
	if !known {
		l.active[r.TransactionID] = t
	} else if earlier != nil && r.Accepted {
		earlier.accepted = &r
	}
	l.mu.Unlock()
	if known {
		return
	}
	var rest func()
	switch r.Kind {
	case wire.FD:
		rest = func() { l.receiveFile(ctx, t, l.fetch) }
	case wire.FDMedia:
		rest = func() { l.receiveFile(ctx, t, l.fetchMedia) }
	case wire.SDS:
		rest = l.deliver(ctx, r, r.Via)
	case wire.SDSMedia:
		rest = func() { l.receiveLargeMessage(ctx, t) }
	case wire.SDSSession:
		rest = func() { l.joinSession(ctx, t) }
	default:
		rest = func() { l.fail(r, fmt.Errorf("this client does not know requests of kind %.50q", r.Kind)) }
	}
	l.workers.Go(func() {
		rest()
		l.mu.Lock()
		delete(l.active, r.TransactionID)
		again := t.accepted
		l.mu.Unlock()
		if again != nil && (t.accept == nil || errors.Is(t.Err, errRejected)) {
			l.take(ctx, *again)
		}
	})
}

// repeats notes a message, and reports whether it came before: one in a session
// can come both there and on a stream that resumes. It is called with mu held.
func (l *listener) repeats(transaction string) bool {
	if l.recent[0][transaction] || l.recent[1][transaction] {
		return true
	}
	if l.recent[0] == nil || len(l.recent[0]) == rememberedMessages {
		l.recent = [2]map[string]bool{{}, l.recent[0]}
	}
	l.recent[0][transaction] = true
	return false
}

// report keeps trying while the client runs.
func (l *listener) report(r wire.Report) {
	if l.direct != nil {
		l.direct(r)
		return
	}
	if err := retry(l.lingering, 0, func() error { return l.client.Report(l.lingering, r) }); err != nil {
		l.Logger.Warn("the server did not take a report", "transaction", r.TransactionID, "status", r.Status, "error", err)
	}
}

// fail tells the sender the cause, without this machine's paths.
func (l *listener) fail(r wire.Request, err error) {
	l.Logger.Warn("a request failed", "transaction", r.TransactionID, "from", r.From, "error", err)
	l.report(failureReport(r.TransactionID, l.Dir, err))
}

func failureReport(transaction, dir string, err error) wire.Report {
	text := strings.ReplaceAll(err.Error(), filepath.Clean(dir)+string(filepath.Separator), "")
	return wire.Report{TransactionID: transaction, Status: wire.Failed, Reason: fmt.Sprintf("%.200s", text)}
}
