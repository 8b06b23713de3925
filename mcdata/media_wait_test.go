package mcdata_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
)

// journal takes a listener's log, the only place where failed short data shows.
type journal chan string

func (j journal) Write(line []byte) (int, error) {
	j <- string(line)
	return len(line), nil
}

func (j journal) attach(c *mcdata.ListenConfig) { c.Logger = slog.New(slog.NewTextHandler(j, nil)) }

// await returns the next line that has text.
func (j journal) await(t *testing.T, text string) string {
	t.Helper()
	for {
		if line := next(t, j); strings.Contains(line, text) {
			return line
		}
	}
}

type transportFunc func(*http.Request) (*http.Response, error)

func (f transportFunc) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

// legless returns a client whose SDP answers get lost, so that it always waits
// for the server's copy.
func (s *system) legless(name string) *mcdata.Client {
	c := s.client(name)
	direct := c.HTTP.Transport
	c.HTTP = &http.Client{Transport: transportFunc(func(r *http.Request) (*http.Response, error) {
		if strings.HasSuffix(r.URL.Path, "/reports") {
			var report wire.Report
			if err := json.NewDecoder(r.Body).Decode(&report); err != nil {
				return nil, err
			}
			report.SDP = ""
			text, err := json.Marshal(report)
			if err != nil {
				return nil, err
			}
			r = r.Clone(r.Context())
			r.Body, r.GetBody, r.ContentLength = io.NopCloser(bytes.NewReader(text)), nil, int64(len(text))
		}
		return direct.RoundTrip(r)
	})}
	return c
}

func TestARejectionByASecondClientLeavesTheFirstOnesTransfer(t *testing.T) {
	t.Parallel()
	s, data := newSystem(t), randomBytes(5000)
	_, reports := s.events("ann")
	first := s.listen("bob")
	upload := s.holdUpload("ann", data, wire.Request{To: id("bob")})
	equal(t, next(t, reports).Reports[0].Status, wire.Accepted)
	// The user has accepted, so the second client downloads the file too. It must not report first.
	second := s.client("bob")
	direct := second.HTTP.Transport
	second.HTTP = &http.Client{Transport: transportFunc(func(r *http.Request) (*http.Response, error) {
		if strings.Contains(r.URL.Path, "/files/") {
			<-r.Context().Done()
		}
		return direct.RoundTrip(r)
	})}
	listen(t, second, answering(wire.Pending))
	check(t, s.client("bob").Report(t.Context(), wire.Report{TransactionID: upload.receipt.TransactionID, Status: wire.Rejected}))
	equal(t, s.states("ann", upload.receipt), map[string]string{"bob": "accepted"})

	must(upload.Write(data))(t)
	first.expect(t, data)
	equal(t, s.outcomes("ann", upload.receipt), map[string]string{"bob": "completed media"})
}

func TestTheWaitForTheServersCopyEndsWithTheTransaction(t *testing.T) {
	t.Parallel()
	data := randomBytes(5000)
	abort := func(_ *system, u heldUpload) { u.CloseWithError(errors.New("disk fault")) }
	restart := func(s *system, _ heldUpload) { s.stop(); s.open() }
	type step func(*system, heldUpload)
	otherClient := func(status wire.Status) step {
		return func(s *system, u heldUpload) {
			check(s.t, s.client("bob").Report(s.t.Context(), wire.Report{TransactionID: u.receipt.TransactionID, Status: status}))
		}
	}
	preempt := func(s *system, _ heldUpload) {
		s.sendFile("cat", data, viaMedia(wire.Request{To: id("eve"), Priority: 9}))
	}
	for kind, success := range map[wire.Kind]wire.Status{wire.FDMedia: wire.Completed, wire.SDSMedia: wire.Delivered} {
		for name, c := range map[string]struct {
			steps  []step
			expiry time.Duration
			want   string
		}{
			"rejected":               {steps: []step{otherClient(wire.Rejected), abort}, want: "another client of this user rejected"},
			"rejected, then restart": {steps: []step{otherClient(wire.Rejected), restart}, want: "another client of this user rejected"},
			"success claimed":        {steps: []step{otherClient(success), abort}, want: "another client of this user reported " + string(success)},
			"failed with no reason":  {steps: []step{otherClient(wire.Failed)}, want: "another client of this user reported failed"},
			"aborted":                {steps: []step{abort}, want: "the upload failed"},
			"sender gone":            {steps: []step{func(_ *system, u heldUpload) { u.hangUp() }}, want: "the upload failed"},
			"pre-empted":             {steps: []step{preempt}, want: "higher priority"},
			"restart":                {steps: []step{restart}, want: "the server stopped"},
			"expired":                {expiry: 100 * time.Millisecond, want: "expired"},
		} {
			t.Run(string(kind)+"/"+name, func(t *testing.T) {
				t.Parallel()
				s := newSystem(t, func(config *mcdata.Config) { config.Expiry, config.MaxMediaCalls = c.expiry, 1 })
				s.affiliate("ann")
				log := make(journal, 100)
				bob := listen(t, s.legless("bob"), log.attach)
				// In a group, one rejection does not stop the upload.
				upload := s.holdUpload("ann", data, wire.Request{Kind: kind, Group: fire})
				must(upload.Write(data[:1000]))(t)
				log.await(t, "asking the server for its copy")
				for _, step := range c.steps {
					step(s, upload)
				}

				mentions(t, errors.New(log.await(t, "a request failed")), c.want)
				if kind.IsFile() {
					mentions(t, next(t, bob.files).Err, c.want)
				}
				equal(t, len(bob.messages), 0)
			})
		}
	}
}

func TestAnOutcomeReadJustAheadOfTheContentDoesNotEndTheWait(t *testing.T) {
	t.Parallel()
	s, data := newSystem(t), randomBytes(5000)
	torn := must(json.Marshal(wire.Transaction{Reports: []wire.Report{{User: id("bob"), Status: wire.Completed}}}))(t)
	asked, stored := make(chan struct{}, 1), make(chan struct{})
	client, first := s.legless("bob"), true
	direct := client.HTTP.Transport
	client.HTTP.Transport = transportFunc(func(r *http.Request) (*http.Response, error) {
		if !strings.Contains(r.URL.Path, "/transactions/") || !first {
			return direct.RoundTrip(r)
		}
		first = false
		asked <- struct{}{}
		select {
		case <-stored:
		case <-r.Context().Done():
		}
		return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(bytes.NewReader(torn))}, nil
	})
	bob := listen(t, client)
	upload := s.holdUpload("ann", data, wire.Request{To: id("bob")})
	next(t, asked)
	must(upload.Write(data))(t)
	check(t, next(t, upload.result))
	close(stored)
	equal(t, bob.expect(t, data).Via, wire.ViaHTTP)
}
