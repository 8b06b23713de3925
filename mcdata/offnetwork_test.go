package mcdata_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/uuid"

	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/internal/trust"
	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
)

// offNetwork returns a maker of clients that share a key and a link.
func offNetwork(t *testing.T) func(name string) *mcdata.OffNetwork {
	key, address, state := must(trust.NewGroupKey())(t).Secret(), testenv.Group(t), t.TempDir()
	return func(name string) *mcdata.OffNetwork {
		return &mcdata.OffNetwork{User: id(name), Key: key, Address: address, StateDir: state}
	}
}

// The wait only bounds a test that is failing, since these name their recipients.
var patient = mcdata.OffNetworkOptions{AnswerWait: patience}

func tempFile(t *testing.T, data []byte) string {
	path := filepath.Join(t.TempDir(), "map.bin")
	check(t, os.WriteFile(path, data, 0o600))
	return path
}

func TestOffNetworkFileToOneUserCarriesEveryElement(t *testing.T) {
	t.Parallel()
	client := offNetwork(t)
	bob, cat := listen(t, client("bob"), answering(wire.Rejected)), listen(t, client("cat"))
	for _, size := range []int{0, 300_000} {
		data := randomBytes(size)
		sent := wire.Request{
			To: id("bob"), ConversationID: uuid.NewString(), TransactionID: uuid.NewString(), ReplyID: uuid.NewString(),
			Disposition: wire.WantCompleted, Mandatory: true, Emergency: true, Metadata: randomBytes(65535),
		}
		result := must(client("ann").SendFile(t.Context(), tempFile(t, data), sent, patient))(t)
		equal(t, summarize(result.Reports), map[string]string{"bob": "completed media"})
		got := bob.expect(t, data).Request
		sent.Kind, sent.From, sent.Via, sent.Content, sent.SDP, sent.Time = wire.FDMedia, id("ann"), wire.ViaMedia, got.Content, got.SDP, got.Time
		equal(t, got, sent)
		equal(t, got.Content.Name == "map.bin" && strings.Contains(got.SDP, "FLUTE/UDP"), true)
	}
	equal(t, len(cat.files), 0)
}

func TestOffNetworkASmallUrgentFileComesWithItsRequest(t *testing.T) {
	t.Parallel()
	client, data := offNetwork(t), randomBytes(50_000)
	var heard atomic.Int64
	bob := listen(t, client("bob"))
	cat := listen(t, client("cat"), func(c *mcdata.ListenConfig) { c.Drop = func() bool { return heard.Add(1) == 20 } })
	result := must(client("ann").SendFile(t.Context(), tempFile(t, data), wire.Request{
		Group: fire, Members: ids("bob", "cat"), Emergency: true, Disposition: wire.WantCompleted,
	}, patient))(t)
	equal(t, summarize(result.Reports), map[string]string{"bob": "completed media", "cat": "completed media"})
	equal(t, bob.expect(t, data).ReceivedSymbols, 0)
	equal(t, cat.expect(t, data).ReceivedSymbols > 0, true) // it lost a part, and joined the session
}

func TestOffNetworkGroupFileMeetsLossAndEachClientsPolicy(t *testing.T) {
	t.Parallel()
	client, data := offNetwork(t), randomBytes(400_000)
	small, choosy := client("dan"), client("eve")
	small.MaxReceiveSize, choosy.Senders = 1000, ids("bob")
	bob := listen(t, client("bob"), losing(0.3)) // more than one round makes up for
	listen(t, client("cat"), answering(wire.Rejected))
	listen(t, small)
	listen(t, choosy)
	result := must(client("ann").SendFile(t.Context(), tempFile(t, data), wire.Request{
		Group: fire, Members: ids("bob", "cat", "dan", "eve"), ImminentPeril: true, Metadata: []byte("m"), Disposition: wire.WantCompleted,
	}, patient))(t)
	equal(t, summarize(result.Reports), map[string]string{"bob": "completed media", "cat": "rejected", "dan": "rejected", "eve": "rejected"})
	equal(t, result.Reports[2].Reason, "reception control: the recipient takes files up to 1000 bytes")
	got := bob.expect(t, data)
	equal(t, fmt.Sprintln(got.Request.ImminentPeril, string(got.Request.Metadata), got.Request.Members), "true m []\n")
}

func TestOffNetworkGroupMessageFindsItsMembers(t *testing.T) {
	t.Parallel()
	client := offNetwork(t)
	stranger := client("dan")
	stranger.Key = must(trust.NewGroupKey())(t).Secret()
	bob, dan := listen(t, client("bob"), losing(0.1)), listen(t, stranger)
	cat := listen(t, client("cat"), func(c *mcdata.ListenConfig) { c.Groups = []string{"sip:police@example.org"} })
	result := must(client("ann").SendMessage(t.Context(), wire.Request{
		Group: fire, Emergency: true, Metadata: []byte{0}, Disposition: wire.WantDeliveredAndRead, Payload: []byte("Road closed"),
	}, patient))(t)
	equal(t, summarize(result.Reports), map[string]string{"bob": "read signalling"})
	got := next(t, bob.messages)
	equal(t, fmt.Sprintln(got.From, got.Group, got.Emergency, string(got.Metadata), string(got.Payload)), id("ann")+" "+fire+" true \x00 Road closed\n")
	equal(t, len(bob.messages)+len(cat.messages)+len(dan.messages), 0) // though it was repeated
}

func TestOffNetworkMessagesToOneUser(t *testing.T) {
	t.Parallel()
	client, handled := offNetwork(t), make(chan wire.Request, 10)
	bob := listen(t, client("bob"), func(c *mcdata.ListenConfig) {
		c.Handlers = map[string]func(context.Context, wire.Request) error{
			"plotter": func(_ context.Context, r wire.Request) error { handled <- r; return nil },
		}
	})
	deaf := client("cat")
	deaf.Deny = []mcdata.Right{"receive-messages"}
	listen(t, deaf)
	send := func(to string, r wire.Request, o mcdata.OffNetworkOptions) map[string]string {
		r.To, r.Payload, r.Disposition = id(to), []byte("x"), wire.WantDelivered
		return summarize(must(client("ann").SendMessage(t.Context(), r, o))(t).Reports)
	}
	plot := wire.Request{Destination: wire.ForApplication, Application: "plotter", Metadata: []byte("m")}
	equal(t, send("bob", plot, patient), map[string]string{"bob": "delivered signalling"})
	equal(t, string(next(t, handled).Metadata), "m")
	equal(t, send("cat", plot, patient), map[string]string{"cat": "rejected"})
	equal(t, send("dan", plot, mcdata.OffNetworkOptions{AnswerWait: time.Millisecond}), map[string]string{"dan": "pending"})

	// The emergency state outlasts the client that set it.
	for _, step := range []struct{ cancel, ask, want bool }{{}, {ask: true, want: true}, {want: true}, {cancel: true}} {
		if step.cancel {
			check(t, client("ann").CancelEmergency())
		}
		send("bob", wire.Request{Emergency: step.ask}, patient)
		equal(t, next(t, bob.messages).Emergency, step.want)
	}
}

func TestOffNetworkRefusalsNameTheRule(t *testing.T) {
	t.Parallel()
	client := offNetwork(t)
	ann, text := client("ann"), []byte("x")
	send := func(r wire.Request) error { return failure(ann.SendMessage(t.Context(), r, patient)) }
	refusal(t, send(wire.Request{ToAlias: "chief", Payload: text}), wire.Invalid, "alias")
	refusal(t, send(wire.Request{To: id("bob"), Emergency: true, Payload: make([]byte, 16<<10+1)}), wire.TooLarge, "payload")
	refusal(t, send(wire.Request{Group: fire, Emergency: true, ImminentPeril: true, Payload: text}), wire.Invalid, "imminent-peril")
	equal(t, leftovers(t, ann.StateDir), nil)
	ann.Deny = []mcdata.Right{"emergency", "send-files"}
	mentions(t, send(wire.Request{Group: fire, Emergency: true, Payload: text}), "denies emergency")
	mentions(t, failure(ann.SendFile(t.Context(), tempFile(t, text), wire.Request{Group: fire}, patient)), "denies send-files")
}

func TestOffNetworkABusyClientAnswersAndTakesUrgentRequests(t *testing.T) {
	t.Parallel()
	client := offNetwork(t)
	bob, bulk, accepted := listen(t, client("bob")), tempFile(t, randomBytes(bulkSize)), make(chan wire.Report, 100)
	const stuck = 6
	for range stuck {
		background(t, func(ctx context.Context) {
			slow := mcdata.OffNetworkOptions{Rate: 20_000, AnswerWait: patience, OnReport: func(r wire.Report) { accepted <- r }}
			_, _ = client("cat").SendFile(ctx, bulk, wire.Request{To: id("bob")}, slow)
		})
	}
	waiting := 0
	for range stuck {
		if next(t, accepted).Reason != "" {
			waiting++
		}
	}
	equal(t, waiting, stuck-4)
	data := randomBytes(bulkSize + 1)
	must(client("ann").SendFile(t.Context(), tempFile(t, data), wire.Request{To: id("bob"), Emergency: true}, patient))(t)
	bob.expect(t, data)
}
