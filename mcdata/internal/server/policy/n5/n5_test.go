package n5

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"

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
