package core

import (
	"encoding/json"
	"io"
	"net"
	"net/http"
	"reflect"
	"strings"
	"sync"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"

	"example.com/flutecast/internal/peers"
	"example.com/flutecast/internal/testenv"
)

const appSessions = "/npcf-policyauthorization/v1/app-sessions"

// pcf speaks only HTTP/2, and leaves each answer to the test.
type pcf struct {
	t        *testing.T
	requests chan exchange
	client   *http.Client
	bodies   map[string][]string // that have passed, by the name of their schema
	gone     sync.Map            // paths that it answers with 404 by itself
}

type exchange struct {
	line, body string
	answer     chan<- func(http.ResponseWriter)
}

func startPCF(t *testing.T) *pcf {
	var h2c http.Protocols
	h2c.SetUnencryptedHTTP2(true)
	p := &pcf{t: t, requests: make(chan exchange, 10), client: &http.Client{Transport: &http.Transport{Protocols: &h2c}}, bodies: map[string][]string{}}
	server := &http.Server{Protocols: &h2c, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, gone := p.gone.Load(r.URL.Path); gone {
			http.NotFound(w, r)
			return
		}
		body, _ := io.ReadAll(r.Body)
		answer := make(chan func(http.ResponseWriter), 1)
		p.requests <- exchange{strings.Join([]string{r.Proto, r.Method, r.URL.Path, r.Header.Get("Content-Type")}, " "), string(body), answer}
		select {
		case write := <-answer:
			write(w)
		case <-r.Context().Done():
		}
	})}
	listener, err := net.Listen("tcp", peerAddress+":7777")
	check(t, err)
	go server.Serve(listener) //nolint:errcheck // it ends with Close
	t.Cleanup(func() { server.Close() })
	return p
}

func (e exchange) reply(status int, session, body string) {
	e.answer <- func(w http.ResponseWriter) {
		if session != "" { // under a name by which the server does not know the PCF
			w.Header().Set("Location", "http://pcf.invalid"+appSessions+"/"+session)
		}
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}

func (p *pcf) asked() exchange {
	p.t.Helper()
	e := next(p.t, p.requests)
	expect(p.t, e.line, "HTTP/2.0 POST "+appSessions+" application/json")
	p.bodies["AppSessionContext"] = append(p.bodies["AppSessionContext"], e.body)
	return e
}

// grant has an upload confirmed, and returns the URI for its notifications.
func (p *pcf) grant(access string, status int, session string) (upload, string) {
	p.t.Helper()
	u, e := requestUpload(p.t, access, false), p.asked()
	e.reply(status, session, e.body)
	u.confirmed()
	return u, find(p.t, e.body, `"notifUri":"([^"]+)"`)
}

func (p *pcf) released(session string, status int) {
	p.t.Helper()
	e := next(p.t, p.requests)
	expect(p.t, e.line, "HTTP/2.0 POST "+appSessions+"/"+session+"/delete")
	e.reply(status, "", "")
}

func (p *pcf) tell(uri, schema, body string, status int) {
	p.t.Helper()
	if schema != "" {
		p.bodies[schema] = append(p.bodies[schema], body)
	}
	response, err := p.client.Post(uri, "application/json", strings.NewReader(body))
	check(p.t, err)
	if response.Body.Close(); response.StatusCode != status {
		p.t.Fatalf("%s to %s: %s", body, uri, response.Status)
	}
}

func testN5(t *testing.T) {
	p, data := startPCF(t), t.TempDir()
	config := users + "  policy: {n5: 'http://" + peerAddress + ":7777', dnn: mission, timeout: 30s}\n"
	af := serve(t, data, config)

	send, e := sendWithQoS(t), p.asked()
	expect(t, e.body, `"ueIpv4":"127.0.0.1"`, `"marBwUl":"5 Mbps"`, `"marBwDl":"250 Kbps"`, `"resPrio":"PRIO_2"`, `"dnn":"mission"`,
		`"permit in 6 from 127.0.0.1 to 127.0.0.1 8080"`)
	e.reply(201, "a", e.body)
	send.wait(0)
	p.released("a", 503)
	p.released("a", 204)

	send = sendWithQoS(t)
	p.asked().reply(403, "", `{"status": 403, "cause": "REQUESTED_SERVICE_NOT_AUTHORIZED"}`)
	expect(t, send.wait(1), "REQUESTED_SERVICE_NOT_AUTHORIZED")

	const failed = `{"evSubsUri": "http://pcf.invalid/b", "evNotifs": [{"event": "FAILED_RESOURCES_ALLOCATION"}]}`
	u, uri := p.grant("[2001:db8::7]:5000", 201, "b")
	p.tell(uri+"X/notify", "", failed, 404)
	p.tell(uri+"/notify", "", `{"evNotifs": 1}`, 400)
	p.tell(uri+"/notify", "EventsNotification", strings.Replace(failed, "FAILED", "SUCCESSFUL", 1), 204)
	expect(t, u.send(strings.NewReader("x")), "201")
	p.tell(uri+"/notify", "EventsNotification", failed, 204)
	p.released("b", 204)
	expect(t, u.send(strings.NewReader("x")), "503", "could not be allocated")
	u.complete()
	u, uri = p.grant("10.45.0.7", 201, "c")
	p.tell(uri+"/terminate", "TerminationInfo", `{"resUri": "http://pcf.invalid/c", "termCause": "PDU_SESSION_TERMINATION"}`, 204)
	p.released("c", 204)
	expect(t, u.send(strings.NewReader("x")), "503", "PDU_SESSION_TERMINATION")
	u.complete()

	// A context that two uploads share lasts until both have ended.
	first, _ := p.grant("10.45.0.7", 201, "d")
	second, _ := p.grant("10.45.0.7", 303, "d")
	first.complete()

	// An emergency goes on while the PCF is silent, and asks again after a passing refusal.
	u = requestUpload(t, "10.45.0.8", true)
	u.confirmed()
	expect(t, u.send(strings.NewReader("x")), "201")
	p.asked().reply(503, "", "")
	e = p.asked()
	expect(t, e.body, `"resPrio":"PRIO_16"`)
	u.complete()
	e.reply(201, "e", e.body)
	p.released("e", 204)
	second.complete()
	p.released("d", 404)

	p.grant("10.45.0.7", 201, "f")
	af.kill()
	for _, session := range []string{"d", "e"} { // the kill may come before their release is stored
		p.gone.Store(appSessions+"/"+session+"/delete", true)
	}
	serve(t, data, config+"  reservation-time: 50ms")
	p.released("f", 204)
	p.grant("10.45.0.7", 201, "g")
	p.released("g", 204)

	expect(t, call("operator-secret", "GET", "/metrics", nil), `flutecast_mcdata_policy_requests_total{result="granted"} 1`)

	t.Run("free5GC", func(t *testing.T) { checkTypes(t, p.bodies["AppSessionContext"]) })
	t.Run("OpenAPI", func(t *testing.T) { checkSchemas(t, p.bodies) })
}

func decode(t *testing.T, body string) (value any) {
	t.Helper()
	check(t, json.Unmarshal([]byte(body), &value))
	return value
}

// checkTypes has each body pass through free5GC's types, which must lose nothing.
func checkTypes(t *testing.T, bodies []string) {
	program, err := peers.Free5GC()
	if err != nil {
		testenv.Missing(t, err.Error())
	}
	for _, body := range bodies {
		if back := run(t, body, program); !reflect.DeepEqual(decode(t, back), decode(t, body)) {
			t.Errorf("%s came back as\n%s", body, back)
		}
	}
}

func checkSchemas(t *testing.T, bodies map[string][]string) {
	api, err := openapi3.NewLoader().LoadFromFile(testenv.Shared(t, "data/openapi/TS29514_Npcf_PolicyAuthorization.bundled.yaml"))
	check(t, err)
	for name, list := range bodies {
		for _, body := range list {
			if err := api.Components.Schemas[name].Value.VisitJSON(decode(t, body)); err != nil {
				t.Errorf("%s: %v", body, err)
			}
		}
	}
	wrong := strings.Replace(bodies["AppSessionContext"][0], "Kbps", "kbps", 1)
	if api.Components.Schemas["AppSessionContext"].Value.VisitJSON(decode(t, wrong)) == nil {
		t.Error("the schema takes a wrong unit, so it checks nothing")
	}
}
