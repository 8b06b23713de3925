package n5

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/mcdata/internal/server/policy"
)

type oneSession struct{ lost string }

func (*oneSession) Holds(id string) bool   { return id == "ID" }
func (s *oneSession) Lost(_, cause string) { s.lost = cause }

func TestOnlyASessionAtThePCFIsKept(t *testing.T) {
	var status int
	var location string
	pcf := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.ProtoMajor != 2 || r.URL.Path != "/prefix"+apiPath+"/app-sessions" {
			t.Errorf("%s %s", r.Proto, r.URL)
		}
		w.Header().Set("Location", location)
		w.WriteHeader(status)
	}))
	pcf.EnableHTTP2 = true
	pcf.StartTLS()
	defer pcf.Close()
	af := New(Config{URL: pcf.URL + "/prefix/", TLS: pcf.Client().Transport.(*http.Transport).TLSClientConfig, BaseURL: func() string { return "" }})
	defer af.transport.CloseIdleConnections()
	for _, c := range []struct {
		status            int
		location, session string
		refused           bool
	}{
		{201, "https://pcf.invalid/x/app-sessions/a%2Fb/", "a%2Fb", false},
		{201, "app-sessions/7", "7", false},
		{201, "", "", false},
		{201, "/app-sessions/..", "", false},
		{307, "https://pcf.invalid/app-sessions", "", true},
	} {
		status, location = c.status, c.location
		session, err := af.Open(t.Context(), "ID", policy.Flow{Device: netip.MustParseAddrPort("10.0.0.1:1"), Uplink: 1})
		if _, refused := errors.AsType[*policy.Refusal](err); session != c.session || (err == nil) != (session != "") || refused != c.refused {
			t.Errorf("%d to %q: %q, %v", status, location, session, err)
		}
	}
}

func TestANotificationNamesASessionWhoseAnswerWasLost(t *testing.T) {
	deleted := make(chan string, 1)
	pcf := httptest.NewUnstartedServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if !strings.HasSuffix(r.URL.Path, "/delete") {
			panic(http.ErrAbortHandler)
		}
		deleted <- r.URL.Path
	}))
	pcf.EnableHTTP2 = true
	pcf.StartTLS()
	defer pcf.Close()
	af := New(Config{URL: pcf.URL, TLS: pcf.Client().Transport.(*http.Transport).TLSClientConfig, BaseURL: func() string { return "" }})
	ended, end := context.WithCancel(t.Context())
	end()
	af.Run(ended, new(oneSession))
	open := func() {
		t.Helper()
		if _, err := af.Open(t.Context(), "ID", policy.Flow{Device: netip.MustParseAddrPort("10.0.0.1:1"), Uplink: 1}); err == nil {
			t.Fatal("a session without an answer is granted")
		}
	}
	for operation, body := range map[string]string{
		"notify":    `{"evSubsUri": "http://pcf.invalid/app-sessions/7/events-subscription", "evNotifs": [{"event": "SUCCESSFUL_RESOURCES_ALLOCATION"}]}`,
		"terminate": `{"resUri": "http://pcf.invalid/app-sessions/7", "termCause": "PDU_SESSION_TERMINATION"}`,
	} {
		if operation == "notify" { // the other is left from before a restart
			open()
		}
		if af.Close(t.Context(), "ID", "") == nil {
			t.Fatal("the session is given up at once")
		}
		af.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, Path+"ID/"+operation, strings.NewReader(body)))
		if err := af.Close(t.Context(), "ID", ""); err != nil || len(deleted) == 0 || <-deleted != apiPath+"/app-sessions/7/delete" {
			t.Errorf("%s led to no deletion: %v", operation, err)
		}
	}

	// Neither a name that never comes nor a request that never left is waited for.
	open()
	af.unanswered["ID"].asked = time.Now().Add(-namingTime)
	late := af.Close(t.Context(), "ID", "")
	af.transport.CloseIdleConnections()
	_, _ = af.Open(ended, "ID", policy.Flow{Uplink: 1})
	if err := errors.Join(late, af.Close(t.Context(), "ID", "")); err != nil || len(af.unanswered)+len(deleted) > 0 {
		t.Errorf("%d sessions are left, and %d deleted: %v", len(af.unanswered), len(deleted), err)
	}
}

func FuzzNotification(f *testing.F) {
	f.Add("notify", `{"evNotifs": [{"event": "FAILED_RESOURCES_ALLOCATION"}]}`)
	f.Add("terminate", `{"termCause": "\u001b[2J"}`)
	f.Fuzz(func(t *testing.T, operation, body string) {
		af, events := New(Config{}), new(oneSession)
		ended, end := context.WithCancel(t.Context())
		end()
		af.Run(ended, events)
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body))
		r.URL.Path = Path + "ID/" + operation
		if af.ServeHTTP(w, r); events.lost != "" && w.Code != http.StatusNoContent || strings.ContainsAny(events.lost, "\x1b\n") {
			t.Errorf("status %d, and lost with %q", w.Code, events.lost)
		}
	})
}
