package mbms

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/internal/server/core"
	"example.com/flutecast/mcdata/wire"
	"example.com/flutecast/xmb"
)

const (
	// listenWait is how long a broadcast waits for connected members to answer.
	listenWait = 2 * time.Second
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

	started, ended chan struct{}
	silent         *roll // connected members that have not answered
	receiving      *roll // members that have accepted and not finished
	unfinished     *roll // members with no outcome
}

func (b *Broadcaster) newBroadcast(t *core.Transaction, br *bearer) *Broadcast {
	c := &Broadcast{
		owner: b, transaction: t, bearer: br, object: newObject(), audience: t.Recipients,
		started: make(chan struct{}), ended: make(chan struct{}),
		silent: newRoll(nil), receiving: newRoll(nil), unfinished: newRoll(t.Recipients),
	}
	c.offer = c.object.describe(br)
	if b.Flow != Direct && !b.Clear {
		c.offer.Key = make([]byte, protocol.KeySize)
		rand.Read(c.offer.Key)
	}
	for _, user := range t.Recipients {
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
	}
	c.receiving.remove(r.User)
	c.unfinished.remove(r.User)
}

// Abort gives the session back.
func (c *Broadcast) Abort() {
	c.owner.core.Go(func(ctx context.Context) { c.owner.release(ctx, c.bearer) })
}

// Run sends the file, and keeps it on offer for repair while members need it.
func (c *Broadcast) Run(ctx context.Context) {
	b := c.owner
	file, err := b.core.Pool.Open(c.transaction.File)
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
	close(c.ended)
	c.tell(wire.BroadcastEnded)
	b.withdraw(ctx, c.bearer, c.object)
	b.release(ctx, c.bearer)
}

func (c *Broadcast) tell(state wire.BroadcastState) {
	c.owner.core.Notify(c.audience, wire.Event{Broadcast: &wire.Broadcast{TransactionID: c.transaction.Request.TransactionID, State: state}})
}

func (c *Broadcast) send(ctx context.Context) error {
	file := c.transaction.File
	pullTime := ingestStall + time.Duration(file.Size/minPullRate)*time.Second
	c.silent.waitEmpty(ctx, listenWait+time.Duration(len(c.audience))*time.Millisecond)
	if c.unfinished.waitEmpty(ctx, 0) {
		return nil
	}
	c.object.size, c.object.expires = file.Size, time.Now().Add(pullTime)
	if c.owner.Flow == Direct {
		c.object.source = core.FilesPath + file.ID
	}
	if err := c.owner.ingest(ctx, c.bearer, c.object); err != nil {
		return fmt.Errorf("ingest: %w", err)
	}
	if err := c.follow(ctx); err != nil {
		return err
	}
	c.tell(wire.BroadcastSent)
	c.receiving.waitEmpty(ctx, repairWait)
	return nil
}

// follow returns when the file is sent, or when nobody needs the rest of it.
func (c *Broadcast) follow(ctx context.Context) error {
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, 250*time.Millisecond) {
		status, err := c.owner.status(ctx, c.bearer, c.object)
		if err != nil {
			return err
		}
		if status == xmb.FilePending && time.Now().After(c.object.expires) {
			return errors.New("the BM-SC did not fetch the file in time")
		}
		if (status == xmb.FileTransmitting || status == xmb.FileSent) && !closed(c.started) {
			close(c.started)
			c.tell(wire.BroadcastStarted)
		}
		if status == xmb.FileSent || c.unfinished.waitEmpty(ctx, pause) {
			return nil
		}
	}
}
