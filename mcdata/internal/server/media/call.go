package media

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/internal/msrp"
	"example.com/flutecast/mcdata/internal/server/core"
	"example.com/flutecast/mcdata/wire"
)

// farewell is how long a client has to read the server's last words and hang up.
const farewell = time.Second

var (
	errRejected = errors.New("every recipient rejected the request")
	errReleased = errors.New("the media plane was released")
	errShutdown = errors.New("the server stopped")
	errInternal = errors.New("the server could not do this now; its log has the cause")
)

// call is what transfers and sessions share: an MSRP session with the sender,
// an offer to each recipient, and a leg to each one that accepts.
type call struct {
	plane      *Plane
	request    wire.Request
	recipients int
	ctx        context.Context
	end        context.CancelCauseFunc

	sender *msrp.Expected
	offer  msrp.Description // to recipients, less its path
	// join sets up a recipient's leg. It is called with mu held.
	join func(user string) (config msrp.Config, serve func(*msrp.Expected))
	legs sync.WaitGroup

	mu       sync.Mutex
	paths    map[string]msrp.URI // each recipient has its own session ID
	awaited  map[string]bool     // were responsive at the start, and have not answered
	answered chan struct{}       // closed when none is awaited
	rejected map[string]bool
	closed   bool // to new legs
}

func (p *Plane) newCall(t *core.Transaction, offer msrp.Description) *call {
	c := &call{
		plane: p, request: t.Request, offer: offer, recipients: t.Receipt.Recipients, rejected: map[string]bool{},
		paths: map[string]msrp.URI{}, awaited: map[string]bool{}, answered: make(chan struct{}),
	}
	c.ctx, c.end = context.WithCancelCause(context.Background())
	c.offer.Setup, c.offer.MaxSize = msrp.Passive, 0
	for _, user := range p.service.WorthWaitingFor(t.Recipients) {
		c.awaited[user] = true
	}
	if len(c.awaited) == 0 {
		close(c.answered)
	}
	return c
}

// accept takes a place for the call, and answers the sender's offer.
func (c *call) accept(t *core.Transaction, offer msrp.Description, config msrp.Config) error {
	if err := c.plane.enter(c); err != nil {
		return err
	}
	answer := offer.Answer(c.plane.newURI(), msrp.Passive)
	answer.MaxSize, config.AcceptTypes = config.MaxSize, offer.AcceptTypes
	c.sender = c.plane.listener.Expect(answer.Path, offer.Path, config)
	t.Receipt.Via, t.Receipt.SDP = wire.ViaMedia, answer.String()
	return nil
}

func (c *call) offerTo(user string) msrp.Description {
	if _, ok := c.paths[user]; !ok {
		c.paths[user] = c.plane.newURI()
	}
	offer := c.offer
	offer.Path = c.paths[user]
	return offer
}

// Offer implements core.Carrier.
func (c *call) Offer(user string, r *wire.Request) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.closed {
		r.SDP = c.offerTo(user).String()
	}
}

// CheckAnswer refuses a response whose SDP does not answer the offer.
func (c *call) CheckAnswer(r wire.Report) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	_, err := c.parseAnswer(r)
	return err
}

func (c *call) parseAnswer(r wire.Report) (msrp.Description, error) {
	answer, err := msrp.ParseSDP(r.SDP)
	if err == nil {
		err = c.offerTo(r.User).CheckAnswer(answer)
	}
	if err != nil {
		return answer, badSDP("%v", err)
	}
	return answer, nil
}

// Reported implements core.Carrier.
func (c *call) Reported(r wire.Report) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if r.Status == wire.Rejected {
		if c.rejected[r.User] = true; len(c.rejected) == c.recipients {
			c.end(errRejected)
		}
	} else {
		delete(c.rejected, r.User)
	}
	if r.Status == wire.Accepted && r.SDP != "" && !c.closed {
		c.startLeg(r)
	}
	if c.awaited[r.User] {
		if delete(c.awaited, r.User); len(c.awaited) == 0 {
			close(c.answered)
		}
	}
}

// startLeg may leave a recipient without one. Its client then finds no session,
// and downloads a file by HTTP.
func (c *call) startLeg(r wire.Report) {
	answer, err := c.parseAnswer(r)
	if err != nil {
		return
	}
	if c.plane.legs.Add(1) > maxLegs && c.request.Urgency() == wire.Normal {
		c.plane.legs.Add(-1)
		c.plane.service.Logger.Warn("the media plane has no connection left for a recipient", "limit", maxLegs, "user", r.User)
		return
	}
	config, serve := c.join(r.User)
	leg := c.plane.listener.Expect(c.paths[r.User], answer.Path, config)
	c.legs.Go(func() {
		defer c.plane.legs.Add(-1)
		defer c.guard(r.User, func(d *directory.Directory) error { return core.MayReceive(d, r.User, &c.request) }, func(error) { leg.Close() })()
		c.hold(leg, serve)
	})
}

// guard calls cut once the user's token or the right that allowed checks is
// withdrawn. Call the result when the user's part is over.
func (c *call) guard(user string, allowed func(*directory.Directory) error, cut func(error)) (stop func()) {
	known := c.plane.service.Directory().User(user)
	ctx, done := c.plane.service.WhileAllowed(context.Background(), func(d *directory.Directory) error {
		if now := d.User(user); now == nil || known == nil || now.Token != known.Token {
			return wire.Errorf(wire.Unauthenticated, "", "the user's token was withdrawn")
		}
		return allowed(d)
	})
	ignore := context.AfterFunc(ctx, func() { cut(context.Cause(ctx)) })
	return func() { ignore(); done() }
}

// hold runs serve, and then releases the leg. Once the call has ended, not even
// a client that reads nothing keeps it.
func (c *call) hold(leg *msrp.Expected, serve func(*msrp.Expected)) {
	served := make(chan struct{})
	go func() {
		defer close(served)
		serve(leg)
	}()
	select {
	case <-served:
	case <-c.ctx.Done():
		wait(context.Background(), served, farewell)
	}
	leg.Close()
	<-served
}

// connected waits for a client to bind its session.
func connected(ctx context.Context, leg *msrp.Expected) (*msrp.Session, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, patience, fmt.Errorf("the client did not connect within %s", patience))
	defer cancel()
	return leg.Wait(ctx)
}

// follow ends the call with the server. Call the result when the call is over.
func (c *call) follow(server context.Context) (stop func() bool) {
	return context.AfterFunc(server, func() { c.end(errShutdown) })
}

// guardSender ends the call once its sender may no longer send it.
func (c *call) guardSender() (stop func()) {
	r := &c.request
	return c.guard(r.From, func(d *directory.Directory) error { return core.MaySend(d, r.From, r.Kind.IsFile(), r.Group) }, c.end)
}

// fail ends the call, and returns the first cause: if the server ended it, err
// says only that a connection closed.
func (c *call) fail(server context.Context, err error) error {
	if server.Err() != nil {
		c.end(errShutdown) // follow may not have got to it yet
	}
	c.end(err)
	return context.Cause(c.ctx)
}

// drain lets no further recipient in, and waits for the legs.
func (c *call) drain() {
	c.mu.Lock()
	c.closed = true
	c.mu.Unlock()
	c.legs.Wait()
}

// Abort releases all that the call holds. It implements core.Carrier.
func (c *call) Abort() {
	c.end(errReleased)
	c.plane.leave(c)
	c.sender.Close()
	c.drain()
}

// conceal returns what clients may read of an error of the service or the pool, and logs the rest.
func (c *call) conceal(err error) error {
	if _, refusal := errors.AsType[*wire.Error](err); err == nil || refusal {
		return err
	}
	if c.ctx.Err() != nil {
		return context.Cause(c.ctx)
	}
	c.plane.service.Logger.Error("MCData media call failed", "transaction", c.request.TransactionID, "error", err)
	return errInternal
}

// withdraw fails the request for those who have not had it.
func (c *call) withdraw(server context.Context, reason string) {
	// If the server is stopping, its next start does this.
	if err := c.plane.service.Withdraw(server, c.request.TransactionID, reason); err != nil && server.Err() == nil {
		c.plane.service.Logger.Error("withdrawing a request", "transaction", c.request.TransactionID, "error", err)
	}
}

// wait returns when event happens, ctx ends or the time is up.
func wait(ctx context.Context, event <-chan struct{}, limit time.Duration) {
	select {
	case <-event:
	case <-ctx.Done():
	case <-time.After(limit):
	}
}
