package mcdata

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"example.com/flutecast/mcdata/internal/msrp"
	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/wire"
)

// Session is a short data session, in which every participant may send. It is
// safe for concurrent use.
type Session struct {
	// Request is what set the session up. Its transaction has the responses.
	Request wire.Request

	media *msrp.Session
	done  <-chan struct{}
}

// SessionConfig says what the initiator of a session does with the others'
// messages. The fields are those of [ListenConfig].
type SessionConfig struct {
	OnMessage func(wire.Request) (read bool)
	Handlers  map[string]func(context.Context, wire.Request) error
}

// OpenSession invites r's user or group to a session. It lasts until ctx ends,
// Close is called, or no other participant is left.
func (c *Client) OpenSession(ctx context.Context, r wire.Request, config SessionConfig) (*Session, error) {
	identify(&r)
	r.Kind, r.Destination = wire.SDSSession, cmp.Or(r.Destination, wire.ForUser)
	if err := c.prepareMedia(ctx, r); err != nil {
		return nil, err
	}
	l := newListener(c, ListenConfig{OnMessage: config.OnMessage, Handlers: config.Handlers})
	ctx, finish := l.begin(ctx)
	offer := msrp.Description{Direction: msrp.SendRecv, AcceptTypes: []string{protocol.SessionType}, MaxSize: protocol.MaxSessionMessage}
	_, session, err := c.invite(ctx, r, offer, l.sessionConfig(ctx))
	if err != nil {
		finish()
		return nil, err
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer finish()
		keep(ctx, session)
	}()
	return &Session{Request: r, media: session, done: done}, nil
}

// keep returns when the session or ctx has ended.
func keep(ctx context.Context, session *msrp.Session) {
	select {
	case <-session.Done():
	case <-ctx.Done():
		session.Close()
	}
}

// Send sends r to the other participants, and returns once the server has stored
// it. r needs no address. Elements that it lacks, such as the disposition, come
// from the session's request. The first message waits for the responses.
func (s *Session) Send(ctx context.Context, r wire.Request) (wire.Receipt, error) {
	r.Kind, r.ConversationID = wire.SDS, s.Request.ConversationID
	identify(&r)
	r.Disposition = cmp.Or(r.Disposition, s.Request.Disposition)
	if r.Destination == "" {
		r.Destination, r.Application = s.Request.Destination, s.Request.Application
	}
	if len(r.Payload) > protocol.MaxSessionPayload {
		return wire.Receipt{}, protocol.ErrSessionPayload
	}
	text, err := json.Marshal(r)
	if err == nil {
		err = s.media.Send(ctx, protocol.SessionHeader, int64(len(text)), bytes.NewReader(text))
	}
	if status, ok := errors.AsType[*msrp.StatusError](err); ok {
		return wire.Receipt{}, wire.Errorf(wire.Forbidden, "", "%s", status.Comment)
	} else if err != nil {
		return wire.Receipt{}, fmt.Errorf("sending in the session: %w", err)
	}
	return wire.Receipt{TransactionID: r.TransactionID, Via: wire.ViaMedia}, nil
}

// Done is closed when the session has ended.
func (s *Session) Done() <-chan struct{} { return s.done }

// Close leaves the session, which ends it for all if this client opened it.
// Messages already sent are still delivered. OnMessage must not call it.
func (s *Session) Close() {
	s.media.Close()
	<-s.done
}

// sessionConfig treats a session's messages like those of the signalling plane.
func (l *listener) sessionConfig(ctx context.Context) msrp.Config {
	return msrp.Config{
		AcceptTypes: []string{protocol.SessionType}, MaxSize: protocol.MaxSessionMessage,
		Handler: func(_ context.Context, m *msrp.Message) error {
			text, err := io.ReadAll(m.Body)
			if err != nil {
				return err
			}
			var r wire.Request
			if err := json.Unmarshal(text, &r); err != nil || r.Kind != wire.SDS {
				return &msrp.StatusError{Code: msrp.StatusBadRequest, Comment: "not a short data request"}
			}
			l.take(ctx, r)
			return nil
		},
	}
}

// joinSession answers an invitation, and stays for as long as the session lasts.
func (l *listener) joinSession(ctx context.Context, t *transfer) {
	if t.Request.SDP == "" || !l.consents(t.Request) { // without an offer it is over
		return
	}
	l.prepareAccept(t)
	session, err := l.answerOffer(ctx, t, l.sessionConfig(ctx))
	if err != nil {
		if ctx.Err() == nil {
			l.fail(t.Request, err)
		}
		return
	}
	if l.OnSession != nil {
		l.notify(func() { l.OnSession(&Session{Request: t.Request, media: session, done: session.Done()}) })
	}
	keep(ctx, session)
}
