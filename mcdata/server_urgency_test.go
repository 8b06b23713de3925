package mcdata_test

import (
	"context"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
	"example.com/flutecast/xmb"
)

// holdDownloads makes the downloads of large files hang until the test ends, and counts them on held.
func holdDownloads(next http.RoundTripper, held chan<- struct{}) *http.Client {
	return &http.Client{Transport: roundTripper(func(r *http.Request) (*http.Response, error) {
		resp, err := next.RoundTrip(r)
		if err != nil || !strings.Contains(r.URL.Path, "/files/") || resp.ContentLength != bulkSize {
			return resp, err
		}
		defer resp.Body.Close()
		held <- struct{}{}
		<-r.Context().Done()
		return nil, r.Context().Err()
	})}
}

const bulkSize = 300_000

// overtakers are what must pass ordinary large files, wherever those are stuck.
func overtakers(t *testing.T, s *system, to *member, address wire.Request) {
	t.Helper()
	small, large := randomBytes(1000), randomBytes(bulkSize+1)
	s.sendFile("cat", small, address)
	to.expect(t, small)
	must(s.client("cat").SendMessage(t.Context(), message(address)))(t)
	next(t, to.messages)
	address.Emergency = true
	s.sendFile("cat", large, address)
	to.expect(t, large)
}

func TestSmallAndUrgentFilesPassAClientsFullDownloads(t *testing.T) {
	t.Parallel()
	s, held := newSystem(t), make(chan struct{}, 10)
	client := s.client("bob")
	client.HTTP = holdDownloads(client.HTTP.Transport, held)
	bob := listen(t, client)
	for range 4 {
		s.sendFile("ann", randomBytes(bulkSize), wire.Request{To: id("bob")})
		next(t, held)
	}
	overtakers(t, s, bob, wire.Request{Group: fire})

	// The group's state now ranks another member's file, which has no indicator.
	data := randomBytes(bulkSize + 2)
	s.sendFile("dan", data, wire.Request{Group: fire})
	got := bob.expect(t, data).Request
	equal(t, []any{got.Emergency, got.Urgency()}, []any{false, wire.Emergency})
}

func TestSmallAndUrgentRequestsPassAPartnersFullOutbox(t *testing.T) {
	t.Parallel()
	home, away := partners(t)
	held := make(chan struct{}, 20)
	away.stop()
	away.config.PartnerClient = holdDownloads(away.http.Client().Transport, held)
	away.open()
	listener := away.listen(zoe)
	for range 12 {
		home.sendFile("ann", randomBytes(bulkSize), wire.Request{To: id(zoe)})
	}
	for range 4 {
		next(t, held)
	}
	overtakers(t, home, listener, wire.Request{To: id(zoe)})
}

func TestAnEmergencyGoesAheadOfALongBacklog(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	var sending sync.WaitGroup
	for range 210 {
		sending.Go(func() {
			if _, err := s.client("ann").Submit(t.Context(), message(wire.Request{To: id("bob")})); err != nil {
				t.Error(err)
			}
		})
	}
	sending.Wait()
	urgent := must(s.client("cat").Submit(t.Context(), message(wire.Request{To: id("bob"), Emergency: true})))(t)
	backlog, _ := s.events("bob")
	equal(t, []any{len(backlog), backlog[0].Request.TransactionID, backlog[0].ID}, []any{211, urgent.TransactionID, int64(0)})
}

func TestAnEmergencyPayloadPassesAHandlerThatIsBusy(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	s.listen("bob", func(c *mcdata.ListenConfig) {
		c.Handlers = map[string]func(context.Context, wire.Request) error{"map": func(ctx context.Context, r wire.Request) error {
			if !r.Emergency {
				<-ctx.Done()
			}
			return nil
		}}
	})
	r := wire.Request{To: id("bob"), Destination: wire.ForApplication, Application: "map", Payload: []byte("x")}
	must(s.client("ann").SendMessage(t.Context(), r))(t)
	r.Emergency = true
	equal(t, s.outcomes("ann", must(s.client("ann").SendMessage(t.Context(), r))(t)), map[string]string{"bob": "delivered signalling"})
}

func TestAHungBMSCIsRememberedAndUrgentFilesNeverAskIt(t *testing.T) {
	t.Parallel()
	var creations atomic.Int64
	log := make(journal, 1000)
	s := newSystem(t, func(c *mcdata.Config) {
		c.Logger = slog.New(slog.NewTextHandler(log, nil))
		c.BMSC = &xmb.Client{URL: "http://127.0.0.1", HTTP: &http.Client{Transport: roundTripper(func(r *http.Request) (*http.Response, error) {
			if r.Method == http.MethodPost {
				creations.Add(1)
			}
			<-r.Context().Done()
			return nil, r.Context().Err()
		})}}
	})
	s.listen("bob")
	s.listen("cat")
	equal(t, s.sendFile("ann", randomBytes(bulkSize), wire.Request{Group: fire, Emergency: true}).Via, wire.ViaHTTP)
	log.await(t, "the BM-SC does not answer;")
	receipt := s.sendFile("ann", randomBytes(bulkSize), wire.Request{Group: fire, Via: wire.ViaMBMS})
	equal(t, []any{receipt.Via, receipt.Reason, creations.Load()}, []any{wire.ViaHTTP, "the BM-SC does not answer", int64(0)})
}
