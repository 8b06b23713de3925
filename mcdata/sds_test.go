package mcdata_test

import (
	"context"
	"errors"
	"strconv"
	"testing"

	"github.com/google/uuid"

	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
)

func TestShortDataCarriesEveryElement(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	bob := s.listen("bob")
	_, reports := s.events("ann")
	sent := wire.Request{
		To: id("bob"), ConversationID: uuid.NewString(), TransactionID: uuid.NewString(), ReplyID: uuid.NewString(),
		Disposition: wire.WantDeliveredAndRead, Emergency: true, Metadata: []byte{0, 255, '\r'},
		Location: &wire.Location{Latitude: 48.85, Longitude: -2.35}, Payload: []byte("\x1b[2J\xff"),
	}
	must(s.client("ann").SendMessage(t.Context(), sent))(t)
	got := next(t, bob.messages)
	sent.Kind, sent.From, sent.Destination, sent.Via, sent.Time = wire.SDS, id("ann"), wire.ForUser, wire.ViaSignalling, got.Time
	equal(t, got, sent)
	equal(t, summarize(next(t, reports).Reports), map[string]string{"bob": "delivered signalling"})
	equal(t, summarize(next(t, reports).Reports), map[string]string{"bob": "read signalling"})
}

func TestGroupDispositionsAreAggregated(t *testing.T) {
	t.Parallel()
	s := newSystem(t, func(c *mcdata.Config) {
		c.Users[3].Deny, c.Aggregation = []mcdata.Right{"receive-messages"}, patience
	})
	s.listen("bob")
	s.listen("cat")
	_, reports := s.events("ann")
	receipt := must(s.client("ann").SendMessage(t.Context(), wire.Request{Group: fire, Payload: []byte("x"), Disposition: wire.WantRead, Aggregate: true}))(t)
	equal(t, summarize(next(t, reports).Reports), map[string]string{"bob": "read signalling", "cat": "read signalling"})
	equal(t, s.states("ann", receipt)["dan"], "prevented")
}

func TestABacklogArrivesWholeAndInOrder(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	const count = 210 // more than the server reads at once
	for i := range count {
		must(s.client("ann").Submit(t.Context(), wire.Request{Kind: wire.SDS, To: id("bob"), Destination: wire.ForUser, Payload: []byte(strconv.Itoa(i))}))(t)
	}
	backlog, _ := s.events("bob")
	equal(t, len(backlog), count)
	for i, e := range backlog {
		equal(t, string(e.Request.Payload), strconv.Itoa(i))
	}
}

func TestApplicationPayloadsGoToTheirHandlerAlone(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	handled := make(chan string, 10)
	bob := s.listen("bob", func(c *mcdata.ListenConfig) {
		c.Handlers = map[string]func(context.Context, wire.Request) error{
			"map":    func(_ context.Context, r wire.Request) error { handled <- string(r.Payload); return nil },
			"broken": func(context.Context, wire.Request) error { return errors.New("no") },
		}
	})
	for application, want := range map[string]string{"map": "delivered signalling", "broken": "failed", "unknown": "failed"} {
		r := wire.Request{To: id("bob"), Destination: wire.ForApplication, Application: application, Payload: []byte("data"), Disposition: wire.WantDelivered}
		equal(t, s.outcomes("ann", must(s.client("ann").SendMessage(t.Context(), r))(t)), map[string]string{"bob": want})
	}
	equal(t, next(t, handled), "data")
	equal(t, len(handled)+len(bob.messages), 0)
}
