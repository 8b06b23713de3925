package server

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path"
	"strings"
	"testing"

	"example.com/flutecast/internal/dirlock"
	"example.com/flutecast/xmb"
)

func TestWhoMayReachWhat(t *testing.T) {
	f := start(t, credentials+users)
	tokens := []string{"", "wrong", "unit1-secret", "maps-secret", "operator-secret"}
	for route, want := range map[string][5]int{
		"GET /":                           {401, 401, 401, 200, 200},
		"GET /status":                     {401, 401, 401, 200, 200},
		"DELETE /status/sessions/9/files": {401, 401, 401, 404, 404},
		"GET /metrics":                    {401, 401, 401, 403, 200},
		"GET /xmb/v1.0/services":          {401, 401, 401, 200, 200},
		"GET /healthz":                    {200, 200, 200, 200, 200},
		"GET /readyz":                     {200, 200, 200, 200, 200},
		"GET /status/assets/page.js":      {200, 200, 200, 200, 200},
		"GET /mcdata/v1/files/none":       {401, 401, 404, 401, 401},
	} {
		method, path, _ := strings.Cut(route, " ")
		for i, token := range tokens {
			if got, body := f.do(method, path, token); got != want[i] {
				t.Errorf("%s with %q: %d %s", route, token, got, body)
			}
		}
	}

	_, session := f.session("maps-secret", "Street maps", xmb.Session{})
	f.push("maps-secret", session, "city.map", "roads")
	for token, sees := range map[string]bool{"maps-secret": true, "operator-secret": true, "news-secret": false} {
		_, body := f.do("GET", "/status", token)
		if strings.Contains(body, "city.map") != sees || strings.Contains(body, `"deliveries"`) != (token == "operator-secret") {
			t.Errorf("%s sees %s", token, body)
		}
	}
	location := f.console.Status("maps").Sessions[0].Files[0].Location
	if got, _ := f.do("DELETE", fmt.Sprintf("/status/sessions/%d/files?location=%s", session.ID, location), "news-secret"); got != 404 {
		t.Errorf("cancelling another provider's file: %d", got)
	}
}

func TestOpenServerAnswersOnlyItsOwnMachine(t *testing.T) {
	f := start(t, "")
	for _, path := range []string{"/", "/status", "/metrics", "/xmb/v1.0/services"} {
		plain, _ := f.do("GET", path, "")
		rebound, _ := f.do("GET", path, "", "Host", "rebound.example.org")
		foreign, _ := f.do("GET", path, "", "Origin", "https://example.org")
		if plain != 200 || rebound != 403 || foreign != 403 {
			t.Errorf("%s: %d, foreign Host %d, foreign Origin %d", path, plain, rebound, foreign)
		}
	}
	if _, err := Start(t.Context(), f.cfg, Options{}); !errors.Is(err, dirlock.ErrLocked) {
		t.Errorf("a second server on the folder: %v", err)
	}
	for _, public := range []string{"listen: 0.0.0.0:0", "listen: :0", `listen: "[::]:0"`, "listen: 192.0.2.1:0", "base-url: https://proxy.invalid"} {
		if _, err := Start(t.Context(), load(t, public), Options{}); !errors.Is(err, ErrNoCredentials) {
			t.Errorf("%s: %v", public, err)
		}
	}
}

func TestMCDataUsersAloneCloseAPublicServer(t *testing.T) {
	f := start(t, "listen: 0.0.0.0:0\niface: 127.0.0.1"+users)
	if want := fmt.Sprint("http://127.0.0.1:", f.address.bound.Port()); f.URL() != want {
		t.Errorf("the URL is %s", f.URL())
	}
	for _, token := range []string{"", "unit1-secret"} {
		if got, _ := f.do("GET", "/xmb/v1.0/services", token); got != 401 {
			t.Errorf("xMB with %q: %d", token, got)
		}
	}
	service, session := f.session(f.mcdataToken, "x", xmb.Session{})
	_, body := f.do("GET", fmt.Sprintf("/xmb/v1.0/services/%d/sessions/%d", service, session.ID), f.mcdataToken, "Host", "bmsc.example.org:99")
	if !strings.Contains(body, `"http://bmsc.example.org:99/mbms/push/`) {
		t.Errorf("the push URL ignores the request's host: %s", body)
	}
}

func TestMetricsCountAndLogsKeepSecrets(t *testing.T) {
	f := start(t, credentials)
	_, session := f.session("maps-secret", "x", xmb.Session{})
	f.push("maps-secret", session, "a", "12345")
	f.await("maps-secret", xmb.FileSuccessfullySent)
	_, err := f.xmb("").Announcement(t.Context(), session.Files.SAFileURL)
	must(t, err)
	f.session("news-secret", "y", xmb.Session{Files: &xmb.FilesSession{FileList: []xmb.File{{URL: f.URL() + "/none?signature=url-secret"}}}})
	f.await("news-secret", xmb.FileFetchError)
	f.do("GET", "/status", "wrong-secret")

	_, metrics := f.do("GET", "/metrics", "operator-secret")
	for _, line := range []string{
		`flutecast_build_info{version="v1.0.0"} 1`, "flutecast_ingest_bytes_total 5", "flutecast_ingest_errors_total 1", "flutecast_sent_files_total 1",
		`flutecast_sessions{state="active"} 2`, `flutecast_http_requests_total{api="status",code="401"} 1`, "flutecast_spool_used_bytes 5",
	} {
		if !strings.Contains(metrics, "\n"+line+"\n") {
			t.Errorf("the metrics lack %s", line)
		}
	}
	f.end()
	logs := f.logs.String()
	for _, secret := range []string{"-secret", path.Base(session.Files.PushURL), path.Base(path.Dir(session.Files.SAFileURL))} {
		if strings.Contains(logs+metrics, secret) {
			t.Errorf("%s is in the logs or metrics:\n%s", secret, logs)
		}
	}
	if !strings.Contains(logs, "route=/mbms/push/…") {
		t.Errorf("the push was not logged:\n%s", logs)
	}
}

func (f *fixture) dial(request string) (net.Conn, *bufio.Reader) {
	f.t.Helper()
	conn, err := net.Dial("tcp", f.address.local().String())
	must(f.t, err)
	f.t.Cleanup(func() { conn.Close() })
	_, _ = io.WriteString(conn, request)
	return conn, bufio.NewReader(conn)
}

func wantStatus(t *testing.T, replies *bufio.Reader, want int) {
	t.Helper()
	resp, err := http.ReadResponse(replies, nil)
	must(t, err)
	resp.Body.Close()
	if resp.StatusCode != want {
		t.Fatalf("status %d, want %d", resp.StatusCode, want)
	}
}

func TestStopFinishesUploadsAndEndsLongPolls(t *testing.T) {
	f := start(t, "http: {stop-timeout: 1h}")
	_, session := f.session("", "x", xmb.Session{})
	_, poll := f.dial("GET /xmb/v1.0/notifications?after=999999&wait=60 HTTP/1.1\r\nHost: localhost\r\n\r\n")
	upload, replies := f.dial("PUT " + strings.TrimPrefix(session.Files.PushURL, f.URL()) + "late HTTP/1.1\r\nHost: localhost\r\nContent-Length: 4\r\nExpect: 100-continue\r\n\r\n")
	wantStatus(t, replies, http.StatusContinue)

	stopped := make(chan error)
	go func() { stopped <- f.Shutdown(t.Context()) }()
	_, _ = io.Copy(io.Discard, poll)
	_, _ = io.WriteString(upload, "data")
	wantStatus(t, replies, http.StatusCreated)
	must(t, <-stopped)

	if files := startWith(t, f.cfg).console.Status("*").Sessions[0].Files; len(files) != 1 || files[0].Size != 4 {
		t.Errorf("after a restart: %+v", files)
	}
}

func TestSlowClientsAreCutOff(t *testing.T) {
	f := start(t, "http: {stall-timeout: 50ms}")
	for _, request := range []string{"", "GET / HTTP/1.1\r\nHost: loc", "PATCH /xmb/v1.0/services/1 HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n{"} {
		_, replies := f.dial(request)
		_, _ = io.Copy(io.Discard, replies) // ends only if the server hangs up
	}
	if got, _ := f.do("GET", "/healthz", ""); got != 200 {
		t.Errorf("afterwards: %d", got)
	}
}

func TestReplyThatIsNotReadIsCutOff(t *testing.T) {
	f := start(t, "http: {stall-timeout: 200ms}")
	failed := make(chan error)
	f.handling.Lock()
	f.routes["endless"] = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		var err error
		for err == nil {
			_, err = io.CopyN(w, strings.NewReader(strings.Repeat("x", 1<<20)), 1<<20)
		}
		failed <- err
	})
	f.handling.Unlock()
	f.dial("GET /endless HTTP/1.1\r\nHost: localhost\r\n\r\n")
	if err := <-failed; !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("the write ended with %v", err)
	}
}

func TestConnectionsPastTheLimitAreClosed(t *testing.T) {
	f := start(t, "http: {max-connections: 1}")
	f.do("GET", "/healthz", "")
	_, replies := f.dial("GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
	if line, err := replies.ReadString('\n'); err == nil {
		t.Errorf("answered %q", line)
	}
	if _, metrics := f.do("GET", "/metrics", ""); !strings.Contains(metrics, "flutecast_http_refused_connections_total 1\n") {
		t.Error("the refusal was not counted")
	}
}

func TestNotReadyWithoutAWritableFolder(t *testing.T) {
	f := start(t, "")
	must(t, os.MkdirAll(string(f.cfg.Data)+"/probe/in-the-way", 0o700))
	if got, _ := f.do("GET", "/readyz", ""); got != http.StatusServiceUnavailable {
		t.Errorf("status %d", got)
	}
}
