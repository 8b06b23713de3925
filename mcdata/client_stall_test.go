package mcdata_test

import (
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
)

func TestWaitGivesUpOnAConnectedUserThatFetchesNothing(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	s.listen("bob", answering(wire.Pending))
	sent := s.sendFile("ann", randomBytes(1000), wire.Request{To: id("bob"), Disposition: wire.WantCompleted})
	// Another of bob's clients accepts, and dies.
	check(t, s.client("bob").Report(t.Context(), wire.Report{TransactionID: sent.TransactionID, Status: wire.Accepted}))
	result := make(chan wire.Transaction, 1)
	go func() {
		state, _ := s.client("ann").Wait(t.Context(), sent.TransactionID, time.Millisecond, nil)
		result <- state
	}()
	last := next(t, result).Reports[0]
	equal(t, []any{last.Status, last.Connected, last.Stalled}, []any{wire.Accepted, true, true})
}

func TestRepeatedRejectionsDoNotUndoAnotherClientsAcceptance(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	s.listen("bob", answering(wire.Pending))
	s.listen("bob", answering(wire.Pending))
	sent := s.sendFile("ann", randomBytes(1000), wire.Request{To: id("bob"), Disposition: wire.WantCompleted})
	for _, status := range []wire.Status{wire.Rejected, wire.Accepted, wire.Rejected} {
		check(t, s.client("bob").Report(t.Context(), wire.Report{TransactionID: sent.TransactionID, Status: status}))
	}
	equal(t, s.states("ann", sent), map[string]string{"bob": "accepted"})
}

func clientOf(transport transportFunc) *mcdata.Client {
	return &mcdata.Client{URL: "http://server.invalid", HTTP: &http.Client{Transport: transport}}
}

func TestAHungServerIsGivenUp(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		ann := clientOf(func(r *http.Request) (*http.Response, error) {
			<-r.Context().Done()
			return nil, context.Cause(r.Context())
		})
		began, mayday := time.Now(), wire.Request{To: id("bob"), Emergency: true, Payload: []byte("Mayday")}
		mentions(t, failure(ann.SendMessage(t.Context(), mayday)), "stopped answering")
		equal(t, time.Since(began) < 20*time.Second, true)
		mayday.Payload = nil
		mentions(t, failure(ann.SendFile(t.Context(), tempFile(t, []byte("map")), mayday, mcdata.FileOptions{})), "stopped taking")
	})
}

func TestALongUploadThatBreaksOffIsTriedAgain(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		var broke time.Time
		ann := clientOf(func(r *http.Request) (*http.Response, error) {
			if r.URL.Path == "/mcdata/v1/profile" {
				return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(strings.NewReader(`{"max-file-size": 1000}`))}, nil
			}
			if broke.IsZero() {
				for range 10 {
					time.Sleep(30 * time.Second)
					must(r.Body.Read(make([]byte, 1)))(t)
				}
				broke = time.Now()
			}
			return nil, errors.New("the server is away")
		})
		mentions(t, failure(ann.SendFile(t.Context(), tempFile(t, randomBytes(100)), wire.Request{To: id("bob")}, mcdata.FileOptions{})), "is away")
		equal(t, time.Since(broke).Truncate(10*time.Second), time.Minute)
	})
}

func TestAFileThatChangesDuringItsUploadIsNotOffered(t *testing.T) {
	t.Parallel()
	s, data := newSystem(t), randomBytes(1000)
	send := func(becomes []byte) error {
		ann, path := s.client("ann"), tempFile(t, data)
		ann.HTTP = &http.Client{Transport: transportFunc(func(r *http.Request) (*http.Response, error) {
			resp, err := s.http.Client().Transport.RoundTrip(r)
			if r.URL.Path == "/mcdata/v1/files" {
				check(t, os.WriteFile(path, becomes, 0o600))
				check(t, os.Chtimes(path, time.Time{}, time.Now().Add(time.Hour)))
			}
			return resp, err
		})}
		return failure(ann.SendFile(t.Context(), path, wire.Request{To: id("bob")}, mcdata.FileOptions{}))
	}
	mentions(t, send(make([]byte, len(data))), "changed while it was sent")
	equal(t, len(must(s.client("bob").Offers(t.Context()))(t)), 0)
	check(t, send(append(data, "a log that grows"...)))
}

func TestRejectingAFileStopsItsDownloadUntilItIsAccepted(t *testing.T) {
	t.Parallel()
	s, data, held := newSystem(t), randomBytes(1000), make(chan struct{})
	var first sync.Once
	client := s.client("bob")
	client.HTTP = &http.Client{Transport: transportFunc(func(r *http.Request) (*http.Response, error) {
		if strings.Contains(r.URL.Path, "/files/") {
			first.Do(func() { close(held); <-r.Context().Done() })
		}
		return s.http.Client().Transport.RoundTrip(r)
	})}
	bob := listen(t, client)
	_, events := s.events("ann")
	sent := s.sendFile("ann", data, wire.Request{To: id("bob"), Disposition: wire.WantCompleted})
	next(t, held)
	equal(t, next(t, events).Reports[0].Status, wire.Accepted)
	check(t, client.Answer(t.Context(), sent.TransactionID, wire.Rejected))
	mentions(t, next(t, bob.files).Err, "rejected")
	equal(t, s.states("ann", sent), map[string]string{"bob": "rejected"})
	check(t, client.Answer(t.Context(), sent.TransactionID, wire.Accepted))
	bob.expect(t, data)
}

func TestTheSenderHearsOfASingleDownloadThatFails(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	sent := s.sendFile("ann", randomBytes(1000), wire.Request{To: id("bob"), Disposition: wire.WantCompleted})
	notAFolder := tempFile(t, nil)
	mentions(t, failure(s.client("bob").Receive(t.Context(), sent.TransactionID, notAFolder)), "map.bin")
	report := must(s.client("ann").Transaction(t.Context(), sent.TransactionID))(t).Reports[0]
	equal(t, report.Status, wire.Failed)
	equal(t, strings.Contains(report.Reason, notAFolder), false)
}
