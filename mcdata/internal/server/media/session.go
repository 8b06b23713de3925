package media

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"example.com/flutecast/mcdata/internal/msrp"
	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/internal/server/core"
	"example.com/flutecast/mcdata/wire"
)

const (
	// maxBacklog messages may wait for a participant. Further ones take the signalling plane.
	maxBacklog = 64
	maxIdle    = 15 * time.Minute
)

// session is a short data session. Each message in it is a transaction of its
// own, so admission, emergency states, dispositions and history apply to it.
type session struct {
	*call
	idle     *time.Timer
	joined   chan struct{} // closed when the first recipient has joined
	gathered chan struct{} // closed when messages may flow
	over     chan struct{} // closed when no more are taken

	// These are guarded by mu.
	outboxes map[string]chan *wire.Request // of the participants
	anyone   bool
}

func (p *Plane) startSession(_ context.Context, t *core.Transaction) (core.Carrier, error) {
	offer, err := p.parseOffer(t.Request.SDP, msrp.SendRecv, protocol.SessionType)
	if err != nil {
		return nil, err
	}
	if t.Request.To == t.Request.From {
		return nil, wire.Errorf(wire.Invalid, "to", "a session needs another user")
	}
	offer.File = nil
	x := &session{
		call: p.newCall(t, offer), outboxes: map[string]chan *wire.Request{},
		joined: make(chan struct{}), gathered: make(chan struct{}), over: make(chan struct{}),
	}
	if len(x.awaited) == 0 {
		return nil, wire.Errorf(wire.Conflict, "to", "no recipient is connected, so there can be no session")
	}
	x.join, x.offer.MaxSize = x.joinRecipient, protocol.MaxSessionMessage
	x.outboxes[t.Request.From] = make(chan *wire.Request, maxBacklog)
	if err := x.accept(t, offer, x.config(t.Request.From)); err != nil {
		return nil, err
	}
	x.idle = time.AfterFunc(maxIdle, func() { x.end(fmt.Errorf("nothing was sent for %s", maxIdle)) })
	return x, nil
}

func (x *session) config(user string) msrp.Config {
	return msrp.Config{AcceptTypes: []string{protocol.SessionType}, MaxSize: protocol.MaxSessionMessage, Handler: func(ctx context.Context, m *msrp.Message) error {
		err := x.take(ctx, user, m.Body)
		if refusal, ok := errors.AsType[*wire.Error](err); ok {
			return &msrp.StatusError{Code: msrp.StatusForbidden, Comment: refusal.Error()}
		}
		return err
	}}
}

func (x *session) joinRecipient(user string) (msrp.Config, func(*msrp.Expected)) {
	outbox := make(chan *wire.Request, maxBacklog)
	x.outboxes[user] = outbox
	if !x.anyone {
		x.anyone = true
		close(x.joined)
	}
	return x.config(user), func(leg *msrp.Expected) { x.attend(user, outbox, leg) }
}

// attend passes messages to a participant until it leaves or the session is over.
func (x *session) attend(user string, outbox chan *wire.Request, leg *msrp.Expected) {
	defer x.depart(user, outbox)
	s, err := connected(x.ctx, leg)
	if err != nil {
		return
	}
	if user != x.request.From {
		established := wire.Report{TransactionID: x.request.TransactionID, User: user, Status: wire.Delivered, Via: wire.ViaMedia}
		if x.plane.service.Record(x.ctx, established) != nil {
			return
		}
	}
	for {
		var m *wire.Request
		select {
		case m = <-outbox:
		case <-s.Done():
			return
		case <-x.over:
			if len(outbox) == 0 {
				return
			}
			continue
		}
		if err := x.pass(s, user, *m); err != nil {
			x.divert(m, user)
			return
		}
	}
}

func (x *session) pass(s *msrp.Session, user string, m wire.Request) error {
	m.To, m.Members = user, nil
	text, err := json.Marshal(m)
	if err != nil {
		return err
	}
	return s.Send(x.ctx, protocol.SessionHeader, int64(len(text)), bytes.NewReader(text))
}

// divert sends a message by the signalling plane, where a client that is away finds it later.
// It waits for the database, so mu must not be held.
func (x *session) divert(m *wire.Request, users ...string) {
	// Also when the session has ended, which is a reason to divert.
	if err := x.plane.service.Divert(context.WithoutCancel(x.ctx), m.TransactionID, users); err != nil {
		x.plane.service.Logger.Error("diverting a session's message", "transaction", m.TransactionID, "error", err)
	}
}

// depart ends the session if its initiator has left, or is left alone.
func (x *session) depart(user string, outbox chan *wire.Request) {
	x.mu.Lock()
	if x.outboxes[user] == outbox {
		delete(x.outboxes, user)
	}
	if user == x.request.From || len(x.outboxes) == 1 && len(x.awaited) == 0 {
		x.conclude()
	}
	x.mu.Unlock()
	for len(outbox) > 0 {
		x.divert(<-outbox, user)
	}
}

// conclude is called with mu held.
func (x *session) conclude() {
	select {
	case <-x.over:
	default:
		x.closed = true
		close(x.over)
	}
}

// take admits a participant's message, and queues it for the others.
func (x *session) take(ctx context.Context, user string, body io.Reader) error {
	text, err := io.ReadAll(body)
	if err != nil {
		return err
	}
	var m wire.Request
	if err := json.Unmarshal(text, &m); err != nil {
		return &msrp.StatusError{Code: msrp.StatusBadRequest, Comment: "the message is not a JSON request: " + err.Error()}
	}
	select {
	case <-x.gathered:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	if err := x.address(user, &m); err != nil {
		return err
	}
	service := x.plane.service
	sender := service.Directory().User(user)
	if sender == nil {
		return wire.Errorf(wire.Forbidden, "from", "the user no longer exists")
	}
	t, err := service.SubmitInSession(ctx, sender, m)
	if err != nil {
		return x.conceal(err)
	}
	if missed := x.queue(t); len(missed) > 0 {
		x.divert(&t.Request, missed...)
	}
	return nil
}

// queue returns the recipients that have left, or whose outbox is full.
func (x *session) queue(t *core.Transaction) (missed []string) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.idle.Reset(maxIdle)
	for _, recipient := range t.Recipients {
		select {
		case x.outboxes[recipient] <- &t.Request:
		default:
			missed = append(missed, recipient)
		}
	}
	return missed
}

// address makes m a request to the other participants, whatever it said of its recipients.
func (x *session) address(user string, m *wire.Request) error {
	x.mu.Lock()
	others := slices.DeleteFunc(slices.Sorted(maps.Keys(x.outboxes)), func(u string) bool { return u == user })
	if len(others) > 0 && x.request.Urgency() > wire.Normal {
		// It did not wait for these, so they get it by the signalling plane.
		others = slices.AppendSeq(others, maps.Keys(x.awaited))
	}
	x.mu.Unlock()
	others = slices.DeleteFunc(others, func(u string) bool { return x.plane.service.Directory().Withheld(u, &x.request) != "" })
	switch {
	case len(m.Payload) > protocol.MaxSessionPayload:
		return protocol.ErrSessionPayload
	case len(others) == 0 && errors.Is(context.Cause(x.ctx), errRejected):
		return wire.Errorf(wire.Conflict, "", "%v", errRejected)
	case len(others) == 0:
		return wire.Errorf(wire.Conflict, "", "nobody else is in the session")
	}
	m.Kind, m.Via, m.ConversationID = wire.SDS, "", x.request.ConversationID
	m.To, m.ToAlias, m.Group, m.Members = "", "", x.request.Group, others
	if m.Group == "" {
		m.To, m.Members = others[0], nil
	}
	return nil
}

// Run implements core.Carrier.
func (x *session) Run(server context.Context) {
	defer x.follow(server)()
	defer x.guardSender()()
	defer x.Abort()
	// Also if everyone has rejected it meanwhile, so that the initiator is told.
	if _, err := connected(server, x.sender); err != nil {
		x.end(err)
	}
	x.mu.Lock()
	outbox := x.outboxes[x.request.From]
	x.mu.Unlock()
	x.legs.Go(func() {
		x.hold(x.sender, func(leg *msrp.Expected) { x.attend(x.request.From, outbox, leg) })
	})
	if x.gather() {
		select {
		case <-x.over:
		case <-x.ctx.Done():
		}
	} else {
		wait(server, x.over, farewell) // a message that waits is told why it goes nowhere
	}
	x.mu.Lock()
	x.conclude()
	x.mu.Unlock()
	lingering := time.AfterFunc(patience, func() { x.end(errReleased) })
	defer lingering.Stop()
	x.drain()
	x.withdraw(server, "the session ended before the user joined it")
}

// gather waits for the recipients' responses, and reports whether any has joined.
func (x *session) gather() bool {
	defer close(x.gathered)
	select {
	case <-x.joined:
		wait(x.ctx, x.answered, core.Grace(x.request.Urgency()))
	case <-x.answered:
	case <-x.over:
	case <-x.ctx.Done():
	case <-time.After(patience):
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.anyone
}

// Abort implements core.Carrier.
func (x *session) Abort() {
	x.call.Abort()
	x.idle.Stop()
}
