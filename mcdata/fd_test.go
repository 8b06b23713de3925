package mcdata_test

import (
	"bytes"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/uuid"

	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
)

func answering(status wire.Status) func(*mcdata.ListenConfig) {
	return func(c *mcdata.ListenConfig) { c.Accept = func(wire.Request) wire.Status { return status } }
}

func TestOneToOneFileCarriesEveryElement(t *testing.T) {
	t.Parallel()
	s := newSystem(t, func(c *mcdata.Config) { c.Aliases = []mcdata.Alias{{ID: "chief", Users: ids("ann")}} })
	check(t, s.client("ann").SetAlias(t.Context(), "chief", true))
	bob, data := s.listen("bob"), randomBytes(300_000)
	sent := wire.Request{
		To: id("bob"), FromAlias: "chief", ConversationID: uuid.NewString(), TransactionID: uuid.NewString(), ReplyID: uuid.NewString(),
		Disposition: wire.WantCompleted, Mandatory: true, Emergency: true, Metadata: []byte("\x00\xff{ \"a\" :1}\r\n"),
	}
	receipt := s.sendFile("ann", data, sent)

	got := bob.expect(t, data).Request
	sent.Kind, sent.From, sent.Via, sent.Content, sent.Time = wire.FD, id("ann"), wire.ViaHTTP, got.Content, got.Time
	equal(t, got, sent)
	equal(t, s.outcomes("ann", receipt), map[string]string{"bob": "completed http"})
	equal(t, must(s.client("bob").Profile(t.Context()))(t).Emergency, false)
}

func TestGroupMembersAcceptRejectAndIgnore(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	bob, data := s.listen("bob"), randomBytes(1000)
	cat, dan := s.listen("cat", answering(wire.Rejected)), s.listen("dan", answering(wire.Pending))
	_, reports := s.events("ann")

	receipt := s.sendFile("ann", data, wire.Request{Group: fire, Disposition: wire.WantCompleted})
	bob.expect(t, data)
	var heard []wire.Report
	for range 3 { // accepted, completed, rejected
		heard = append(heard, next(t, reports).Reports...)
	}
	equal(t, summarize(heard), map[string]string{"bob": "completed http", "cat": "rejected"})
	equal(t, s.states("ann", receipt)["dan"], "pending")

	receipt = s.sendFile("ann", nil, wire.Request{Group: fire, Mandatory: true, Disposition: wire.WantCompleted})
	cat.expect(t, nil)
	dan.expect(t, nil)
	equal(t, s.outcomes("ann", receipt), map[string]string{"bob": "completed http", "cat": "completed http", "dan": "completed http"})
	refusal(t, s.client("cat").Report(t.Context(), wire.Report{TransactionID: receipt.TransactionID, Status: wire.Rejected}), wire.Conflict, "status")
}

func TestOnlyChosenMembersGetTheFile(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	s.affiliate("cat")
	bob, data := s.listen("bob"), randomBytes(10)
	receipt := s.sendFile("ann", data, wire.Request{Group: fire, Members: ids("bob", "bob"), Disposition: wire.WantCompleted})
	got := bob.expect(t, data).Request
	equal(t, got.Members, nil)
	equal(t, s.outcomes("ann", receipt), map[string]string{"bob": "completed http"})
	refusal(t, s.client("cat").Download(t.Context(), &got, io.Discard), wire.NotFound, "content.url")
}

func TestAbsentMembersGetTheFileLaterAndOnce(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	s.affiliate("bob")
	check(t, s.client("dan").SetAffiliation(t.Context(), fire, false))
	data := randomBytes(5000)
	receipt := s.sendFile("ann", data, wire.Request{Group: fire, Disposition: wire.WantCompleted})
	waited := must(s.client("ann").Wait(t.Context(), receipt.TransactionID, 0, nil))(t)
	equal(t, summarize(waited.Reports), map[string]string{"bob": "pending", "cat": "not-affiliated"})

	s.stop()
	s.open()
	s.listen("bob").expect(t, data)
	s.listen("cat").expect(t, data)
	equal(t, s.outcomes("ann", receipt), map[string]string{"bob": "completed http", "cat": "completed http"})
	s.affiliate("dan")
	for _, name := range []string{"bob", "dan"} {
		backlog, _ := s.events(name)
		equal(t, backlog, nil)
	}
}

func TestARetriedTransactionIsDeliveredOnce(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	r := wire.Request{Kind: wire.FD, To: id("bob"), ConversationID: uuid.NewString(), TransactionID: uuid.NewString(), Content: s.upload("ann", []byte("x"))}
	var fresh atomic.Int32
	var attempts sync.WaitGroup
	for range 8 {
		attempts.Go(func() {
			if receipt, err := s.client("ann").Submit(t.Context(), r); err != nil {
				t.Error(err)
			} else if !receipt.Duplicate {
				fresh.Add(1)
			}
		})
	}
	attempts.Wait()
	equal(t, fresh.Load(), 1)
	backlog, _ := s.events("bob")
	equal(t, len(backlog), 1)

	refusal(t, failure(s.client("dan").Submit(t.Context(), r)), wire.Conflict, "transaction-id")
	r.To = id("cat")
	refusal(t, failure(s.client("ann").Submit(t.Context(), r)), wire.Conflict, "transaction-id")
}

func TestReportsAreAggregated(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		window    time.Duration
		reporting []string
	}{
		"when all have reported": {time.Hour, []string{"bob", "cat", "dan"}},
		"when the time is up":    {20 * time.Millisecond, []string{"bob"}},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSystem(t, func(config *mcdata.Config) { config.Aggregation = c.window })
			s.affiliate("bob", "cat", "dan")
			_, events := s.events("ann")
			receipt := s.sendFile("ann", []byte("x"), wire.Request{Group: fire, Disposition: wire.WantCompleted, Aggregate: true})
			want := map[string]string{}
			for _, name := range c.reporting {
				check(t, s.client(name).Report(t.Context(), wire.Report{TransactionID: receipt.TransactionID, Status: wire.Completed}))
				want[name] = "completed"
			}
			equal(t, summarize(next(t, events).Reports), want)
		})
	}
}

func TestCompletionIsPassedOnOnlyIfAskedForAndNeverUndone(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	_, events := s.events("ann")
	quiet := s.sendFile("ann", []byte("x"), wire.Request{To: id("bob")})
	asked := s.sendFile("ann", []byte("x"), wire.Request{To: id("bob"), Disposition: wire.WantCompleted})
	for _, r := range []wire.Report{
		{TransactionID: quiet.TransactionID, Status: wire.Completed},
		{TransactionID: quiet.TransactionID, Status: wire.Failed},
		{TransactionID: asked.TransactionID, Status: wire.Completed},
	} {
		check(t, s.client("bob").Report(t.Context(), r))
	}
	equal(t, next(t, events).Reports[0].TransactionID, asked.TransactionID)
	equal(t, s.states("ann", quiet), map[string]string{"bob": "completed"})
}

func TestHistoryIsForSendersAndSupervisors(t *testing.T) {
	t.Parallel()
	s := newSystem(t, func(c *mcdata.Config) { c.Users[3].Supervisor, c.Users[4].Supervisor = true, true })
	var sent []string
	for _, r := range []wire.Request{{Group: fire}, {To: id("bob")}, {Group: fire, Members: ids("bob")}} {
		r.Payload = []byte("private")
		sent = append(sent, must(s.client("ann").SendMessage(t.Context(), r))(t).TransactionID)
	}
	history := func(name string, f mcdata.HistoryFilter) (found []string) {
		for f.Limit = 2; ; {
			page := must(s.client(name).History(t.Context(), f))(t)
			for _, item := range page.Transactions {
				found = append(found, item.Request.TransactionID)
				equal(t, len(item.Request.Payload) > 0, name == "ann")
			}
			if f.Before = page.Next; f.Before == "" {
				return found
			}
		}
	}
	equal(t, history("ann", mcdata.HistoryFilter{}), []string{sent[2], sent[1], sent[0]})
	equal(t, history("ann", mcdata.HistoryFilter{Group: fire}), []string{sent[2], sent[0]})
	equal(t, history("ann", mcdata.HistoryFilter{Conversation: uuid.NewString()}), nil)
	equal(t, history("dan", mcdata.HistoryFilter{}), []string{sent[2], sent[0]})
	equal(t, history("bob", mcdata.HistoryFilter{}), nil)
	equal(t, history("eve", mcdata.HistoryFilter{}), nil)
}

func TestAnExpiredFileFailsItsRequestsAndFreesThePool(t *testing.T) {
	t.Parallel()
	s := newSystem(t, func(c *mcdata.Config) { c.Quota = 1000 })
	receipt := s.sendFile("ann", randomBytes(800), wire.Request{To: id("bob")})
	request := must(s.client("ann").Transaction(t.Context(), receipt.TransactionID))(t).Request
	resp, _ := s.raw("ann", "DELETE", request.Content.URL, "")
	equal(t, resp.StatusCode, http.StatusNoContent)
	equal(t, s.outcomes("ann", receipt), map[string]string{"bob": "failed"})
	backlog, _ := s.events("bob")
	equal(t, backlog, nil)

	s.stop()
	s.config.Expiry = 20 * time.Millisecond
	s.open()
	request.Content = s.upload("ann", randomBytes(800))
	message := must(s.client("ann").SendMessage(t.Context(), wire.Request{To: id("bob"), Payload: []byte("x")}))(t)
	equal(t, s.outcomes("ann", message), map[string]string{"bob": "failed"})
	refusal(t, s.client("ann").Download(t.Context(), &request, io.Discard), wire.NotFound, "content.url")
	s.upload("ann", randomBytes(800))
	if files := must(os.ReadDir(filepath.Join(s.config.Dir, "files")))(t); len(files) > 1 {
		t.Errorf("the pool holds %d files", len(files))
	}
}

type roundTripper func(*http.Request) (*http.Response, error)

func (f roundTripper) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

// tampering returns a client whose downloads pass through change.
func (s *system) tampering(name string, change func(io.Reader) io.Reader) *mcdata.Client {
	c := s.client(name)
	c.HTTP = &http.Client{Transport: roundTripper(func(r *http.Request) (*http.Response, error) {
		resp, err := s.http.Client().Transport.RoundTrip(r)
		if err == nil && strings.Contains(r.URL.Path, "/files/") {
			resp.Body = struct {
				io.Reader
				io.Closer
			}{change(resp.Body), resp.Body}
		}
		return resp, err
	})}
	return c
}

func TestADownloadResumes(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	bob := listen(t, s.tampering("bob", func(r io.Reader) io.Reader { return io.LimitReader(r, 30_000) }))
	data := randomBytes(100_000)
	s.sendFile("ann", data, wire.Request{To: id("bob")})
	bob.expect(t, data)
}

func TestAWrongFileIsNeverPublishedAndComesAgain(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	bob := listen(t, s.tampering("bob", func(r io.Reader) io.Reader { return io.MultiReader(bytes.NewReader([]byte("!")), r) }))
	data := randomBytes(1000)
	receipt := s.sendFile("ann", data, wire.Request{To: id("bob")})
	equal(t, s.outcomes("ann", receipt), map[string]string{"bob": "failed"})
	equal(t, must(filepath.Glob(filepath.Join(bob.dir, "[^.]*")))(t), nil)
	bob.stop()
	s.listen("bob").expect(t, data)
}

func TestAStreamResumesAcrossARestart(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	_, events := s.events("ann")
	receipt := s.sendFile("ann", []byte("x"), wire.Request{To: id("bob"), Disposition: wire.WantCompleted})
	var statuses []wire.Status
	for _, status := range []wire.Status{wire.Accepted, wire.Completed} {
		check(t, s.client("bob").Report(t.Context(), wire.Report{TransactionID: receipt.TransactionID, Status: status}))
		s.stop()
		s.open()
	}
	for len(statuses) < 2 {
		for _, r := range next(t, events).Reports {
			statuses = append(statuses, r.Status)
		}
	}
	equal(t, statuses, []wire.Status{wire.Accepted, wire.Completed})
}
