package mbms

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"sync/atomic"
	"time"

	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/internal/server/core"
	"example.com/flutecast/mcdata/wire"
	"example.com/flutecast/xmb"
)

const (
	// listenWait is how long a broadcast waits for connected members to answer.
	listenWait = 2 * time.Second
	// confirmWait is how long the sender's receipt waits for the broadcast to start.
	confirmWait = listenWait + time.Second
	// statusInterval is how often a broadcast looks for what no notification tells.
	statusInterval = time.Second
	// repairWait is how long a sent file stays at the BM-SC for repair.
	repairWait = 2 * time.Minute
	// ingestStall is the longest silence in a push. With minPullRate, in bytes a
	// second, it also bounds a pull.
	ingestStall = 15 * time.Second
	minPullRate = 1 << 20
)

// Broadcast carries one file over MBMS. It is a core.Carrier.
type Broadcast struct {
	owner       *Broadcaster
	transaction *core.Transaction
	bearer      *bearer
	object      *object
	offer       *wire.MBMS
	audience    []string
	hurried     bool   // HTTP would do nearly as well
	failure     string // why members use HTTP after all; set before ended is closed

	heard          atomic.Bool // a member has it by MBMS, whatever the BM-SC has told so far
	started, ended chan struct{}
	silent         *roll // connected members that have not answered
	receiving      *roll // members that have accepted and not finished
	unfinished     *roll // members with no outcome
}

func (b *Broadcaster) newBroadcast(t *core.Transaction, br *bearer, hurried bool) *Broadcast {
	c := &Broadcast{
		owner: b, transaction: t, bearer: br, object: newObject(), audience: t.Recipients, hurried: hurried,
		started: make(chan struct{}), ended: make(chan struct{}),
		silent: newRoll(nil), receiving: newRoll(nil), unfinished: newRoll(t.Recipients),
	}
	c.offer = c.object.describe(br)
	if b.Flow != Direct && !b.Clear {
		c.offer.Key = make([]byte, protocol.KeySize)
		rand.Read(c.offer.Key)
	}
	for _, user := range b.core.WorthWaitingFor(t.Recipients) {
		if b.listener(user) != nil {
			c.silent.add(user)
		}
	}
	return c
}

func closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// Offer names the MBMS service to those that can still be in time for it.
func (c *Broadcast) Offer(user string, r *wire.Request) {
	if !closed(c.started) && c.OnAir(user) {
		r.MBMS = c.offer
	}
}

// OnAir reports whether user may still get the file from this broadcast.
func (c *Broadcast) OnAir(user string) bool { return !closed(c.ended) && c.unfinished.has(user) }

// Reported follows the members. A client accepts only once it is listening.
func (c *Broadcast) Reported(r wire.Report) {
	c.silent.remove(r.User)
	if r.Status == wire.Accepted {
		c.receiving.add(r.User)
		return
	}
	if r.Status == wire.Completed && r.Via == wire.ViaMBMS {
		c.owner.note(r.User, true)
		c.heard.Store(true)
	}
	c.receiving.remove(r.User)
	c.unfinished.remove(r.User)
}

// Confirm waits for the broadcast to start, and corrects the receipt if it fails first.
func (c *Broadcast) Confirm(ctx context.Context, receipt *wire.Receipt) {
	select {
	case <-c.started:
	case <-c.ended:
		if c.failure != "" {
			receipt.Via, receipt.Reason = wire.ViaHTTP, c.failure
		}
	case <-time.After(confirmWait):
	case <-ctx.Done():
	}
}

// Abort gives the session back.
func (c *Broadcast) Abort() {
	c.owner.core.Go(func(ctx context.Context) { c.owner.release(ctx, c.bearer) })
}

// Run sends the file, and keeps it on offer for repair while members need it.
func (c *Broadcast) Run(ctx context.Context) {
	b := c.owner
	file, err := b.core.Pool.Open(ctx, c.transaction.File, c.transaction.Request.Urgency())
	if err == nil {
		defer file.Close()
		c.object.data, err = protocol.Crypt(file, c.offer.Key)
	}
	if err == nil {
		err = c.send(ctx)
	}
	if err != nil && ctx.Err() == nil {
		b.core.Logger.Warn("the broadcast failed; members will use HTTP", "transaction", c.transaction.Request.TransactionID, "error", err)
	}
	if !closed(c.started) && !c.heard.Load() {
		if c.failure = "no member was waiting for a broadcast"; err != nil {
			c.failure = "the BM-SC did not broadcast the file"
		}
	} else if err != nil {
		c.failure = "the broadcast broke off"
	}
	close(c.ended)
	c.tell(wire.BroadcastEnded)
	if c.failure != "" {
		b.core.Reroute(ctx, c.transaction.Request.TransactionID, c.failure)
	}
	b.withdraw(ctx, c.bearer, c.object)
	b.release(ctx, c.bearer)
}

func (c *Broadcast) tell(state wire.BroadcastState) {
	c.owner.core.Notify(c.audience, wire.Event{Broadcast: &wire.Broadcast{TransactionID: c.transaction.Request.TransactionID, State: state}})
}

func (c *Broadcast) send(ctx context.Context) error {
	ctx, done := c.owner.health.bound(ctx)
	defer done()
	file, limit := c.transaction.File, listenWait
	if c.hurried {
		limit = hurriedTimeout
	}
	c.silent.gather(ctx, limit+time.Duration(len(c.audience))*time.Millisecond, core.Grace(c.transaction.Request.Urgency()))
	if c.unfinished.size() == 0 {
		return nil
	}
	c.object.size, c.object.expires = file.Size, time.Now().Add(ingestStall+time.Duration(file.Size/minPullRate)*time.Second)
	if c.owner.Flow == Direct {
		c.object.source = core.FilesPath + file.ID
	}
	messages, unsubscribe := c.owner.news.subscribe(c.object)
	err := c.owner.ingest(ctx, c.bearer, c.object)
	if err == nil {
		err = c.follow(ctx, messages)
	}
	if unsubscribe(); err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	c.tell(wire.BroadcastSent)
	c.receiving.waitEmpty(ctx, repairWait)
	return nil
}

// statusOf is what the standard notifications say of a file.
var statusOf = map[xmb.MessageName]xmb.FileStatus{xmb.FileDownloadStarted: xmb.FileTransmitting, xmb.FileSuccessfullySent: xmb.FileSent}

// follow returns when the file is sent, or when nobody needs the rest of it.
func (c *Broadcast) follow(ctx context.Context, messages <-chan xmb.MessageName) error {
	tick := time.NewTicker(statusInterval)
	defer tick.Stop()
	for status := xmb.FileStatus(""); status != xmb.FileSent && c.unfinished.size() > 0; {
		select {
		case name := <-messages:
			if status = statusOf[name]; name == xmb.FileFetchError {
				return errors.New("the BM-SC could not fetch or send the file")
			}
		case <-tick.C:
			var err error
			if status, err = c.owner.status(ctx, c.bearer, c.object); err != nil {
				return err
			}
			if (status == "" || status == xmb.FilePending) && !closed(c.started) && time.Now().After(c.object.expires) {
				return errors.New("the BM-SC did not take the file up in time")
			}
		case <-c.unfinished.left:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		if (status == xmb.FileTransmitting || status == xmb.FileSent || c.heard.Load()) && !closed(c.started) {
			close(c.started)
			c.tell(wire.BroadcastStarted)
		}
	}
	return nil
}
