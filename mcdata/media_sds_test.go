package mcdata_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/google/uuid"

	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/internal/msrp"
	"example.com/flutecast/mcdata/wire"
)

func TestShortDataTakesTheMediaPlaneAboveTheConfiguredSize(t *testing.T) {
	t.Parallel()
	s := newSystem(t, func(c *mcdata.Config) { c.MaxPayloadSize = 100 })
	bob := s.listen("bob")
	receipt := must(s.client("ann").SendMessage(t.Context(), wire.Request{To: id("bob"), Payload: randomBytes(100)}))(t)
	equal(t, []wire.Via{receipt.Via, next(t, bob.messages).Via}, []wire.Via{wire.ViaSignalling, wire.ViaSignalling})

	sent := wire.Request{
		To: id("bob"), ConversationID: uuid.NewString(), TransactionID: uuid.NewString(), ReplyID: receipt.TransactionID,
		Disposition: wire.WantDeliveredAndRead, Emergency: true, Priority: 3, Metadata: []byte{0, 255},
		Destination: wire.ForUser, Location: &wire.Location{Latitude: 1, Longitude: 2}, Payload: randomBytes(101),
	}
	receipt = must(s.client("ann").SendMessage(t.Context(), sent))(t)
	got := next(t, bob.messages)
	sent.Kind, sent.From, sent.Via, sent.Time = wire.SDSMedia, id("ann"), wire.ViaMedia, got.Time
	equal(t, got, sent)
	equal(t, s.outcomes("ann", receipt), map[string]string{"bob": "read media"})

	refusal(t, failure(s.client("ann").SendMessage(t.Context(), wire.Request{To: id("bob"), Payload: make([]byte, 16<<20+1)})), wire.TooLarge, "payload")
}

func TestGroupShortDataOnTheMediaPlaneReachesApplications(t *testing.T) {
	t.Parallel()
	s := newSystem(t, func(c *mcdata.Config) { c.Users[2].Deny = []mcdata.Right{"receive-messages"} })
	handled := make(chan wire.Request, 2)
	plotter := func(c *mcdata.ListenConfig) {
		c.Handlers = map[string]func(context.Context, wire.Request) error{
			"plotter": func(_ context.Context, r wire.Request) error { handled <- r; return nil },
		}
	}
	bob, payload := s.listen("bob", plotter), randomBytes(200_000)
	receipt := must(s.client("ann").SendMessage(t.Context(), wire.Request{
		Group: fire, ImminentPeril: true, Metadata: []byte("m"), Disposition: wire.WantDelivered,
		Destination: wire.ForApplication, Application: "plotter", Payload: payload,
	}))(t)
	early := next(t, handled)
	must(s.client("ann").Wait(t.Context(), receipt.TransactionID, 0, nil))(t)
	s.stop()
	s.open()
	s.listen("dan", plotter)
	for _, r := range []wire.Request{early, next(t, handled)} {
		equal(t, r.ImminentPeril && string(r.Metadata) == "m" && bytes.Equal(r.Payload, payload), true)
	}
	equal(t, s.outcomes("ann", receipt), map[string]string{"bob": "delivered media", "cat": "prevented", "dan": "delivered http"})
	equal(t, len(bob.messages), 0)
}

// joiner is a listening client that hands out the sessions it joins.
func (s *system) joiner(name string) (*member, <-chan *mcdata.Session) {
	sessions := make(chan *mcdata.Session, 1)
	return s.listen(name, func(c *mcdata.ListenConfig) { c.OnSession = func(joined *mcdata.Session) { sessions <- joined } }), sessions
}

func (s *system) openSession(name string, r wire.Request) (*mcdata.Session, <-chan wire.Request) {
	heard := make(chan wire.Request, 100)
	session := must(s.client(name).OpenSession(s.t.Context(), r, mcdata.SessionConfig{
		OnMessage: func(r wire.Request) bool { heard <- r; return true },
	}))(s.t)
	s.t.Cleanup(session.Close)
	return session, heard
}

func TestOneToOneSessionGoesBothWaysAndIsReleased(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	bob, sessions := s.joiner("bob")
	ann, heard := s.openSession("ann", wire.Request{To: id("bob"), Emergency: true, Priority: 7, Metadata: []byte("m"), Disposition: wire.WantRead})
	// The address in a message counts for nothing.
	question := must(ann.Send(t.Context(), wire.Request{To: id("eve"), Payload: randomBytes(64 << 10), Metadata: []byte("own")}))(t)
	got, joined := next(t, bob.messages), next(t, sessions)
	equal(t, fmt.Sprintln(joined.Request.Emergency, joined.Request.Priority, string(joined.Request.Metadata)), "true 7 m\n")
	equal(t, got, wire.Request{
		Kind: wire.SDS, From: id("ann"), To: id("bob"), ConversationID: ann.Request.ConversationID, TransactionID: question.TransactionID,
		Disposition: wire.WantRead, Metadata: []byte("own"), Emergency: true, Via: wire.ViaMedia, Destination: wire.ForUser, Payload: randomBytes(64 << 10), Time: got.Time,
	})
	equal(t, s.outcomes("ann", question), map[string]string{"bob": "read media"})

	mentions(t, failure(joined.Send(t.Context(), wire.Request{From: id("cat"), Payload: []byte("x")})), "from: is not the user")
	refusal(t, failure(joined.Send(t.Context(), wire.Request{Payload: make([]byte, 64<<10+1)})), wire.TooLarge, "payload")
	reply := must(joined.Send(t.Context(), wire.Request{Payload: []byte("yes"), ReplyID: question.TransactionID}))(t)
	got = next(t, heard)
	equal(t, fmt.Sprintln(got.From, got.Emergency, got.ReplyID == question.TransactionID, string(got.Payload)), id("bob")+" false true yes\n")
	equal(t, s.outcomes("bob", reply), map[string]string{"ann": "read media"})

	joined.Close()
	next(t, ann.Done())
	equal(t, len(must(s.client("ann").History(t.Context(), mcdata.HistoryFilter{Conversation: ann.Request.ConversationID}))(t).Transactions), 2)
}

func TestGroupSessionKeepsOrderAndLeavesOutWhoRejects(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	bob, bobsSessions := s.joiner("bob")
	cat, dan := s.listen("cat"), s.listen("dan", answering(wire.Rejected))
	ann, heard := s.openSession("ann", wire.Request{Group: fire, Emergency: true, Alert: true, Metadata: []byte("m")})
	joined := next(t, bobsSessions)
	equal(t, joined.Request.Alert && string(joined.Request.Metadata) == "m", true)
	must(joined.Send(t.Context(), wire.Request{Payload: []byte("here")}))(t)
	equal(t, []string{string(next(t, heard).Payload), string(next(t, cat.messages).Payload)}, []string{"here", "here"})

	for i := range byte(10) {
		must(ann.Send(t.Context(), wire.Request{Payload: []byte{i}}))(t)
	}
	ann.Close()
	for i := range byte(10) {
		equal(t, [][]byte{next(t, bob.messages).Payload, next(t, cat.messages).Payload}, [][]byte{{i}, {i}})
	}
	next(t, joined.Done())
	equal(t, len(dan.messages), 0)
	equal(t, s.outcomes("ann", wire.Receipt{TransactionID: ann.Request.TransactionID}),
		map[string]string{"bob": "delivered media", "cat": "delivered media", "dan": "rejected"})
}

func TestASessionNeedsSomeoneToJoinIt(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	refusal(t, failure(s.client("ann").OpenSession(t.Context(), wire.Request{To: id("bob")}, mcdata.SessionConfig{})), wire.Conflict, "to")

	s.listen("bob", answering(wire.Rejected))
	ann, _ := s.openSession("ann", wire.Request{To: id("bob")})
	if _, err := ann.Send(t.Context(), wire.Request{Payload: []byte("hello")}); err == nil {
		t.Error("a message was taken")
	}
	equal(t, s.outcomes("ann", wire.Receipt{TransactionID: ann.Request.TransactionID}), map[string]string{"bob": "rejected"})
	next(t, ann.Done())
}

func TestAMessageThatASessionDropsComesAfterWhatTheStreamHasSeen(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	_, events := s.events("bob")
	session := must(s.client("ann").OpenSession(t.Context(), wire.Request{To: id("bob")}, mcdata.SessionConfig{}))(t)
	defer session.Close()
	drop := make(chan struct{})
	s.acceptByHand("bob", events, func(ctx context.Context, _ *msrp.Message) error {
		select {
		case <-drop:
		case <-ctx.Done():
		}
		return errors.New("lost")
	})
	dropped := must(session.Send(t.Context(), wire.Request{Payload: []byte("first")}))(t)
	must(s.client("cat").SendMessage(t.Context(), wire.Request{To: id("bob"), Payload: []byte("second")}))(t)
	seen := next(t, events)
	close(drop)

	// A stream that broke now would resume after seen.
	diverted := next(t, events)
	equal(t, diverted.Request.TransactionID, dropped.TransactionID)
	equal(t, diverted.ID > seen.ID, true)
}
