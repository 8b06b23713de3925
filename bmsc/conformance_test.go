package bmsc_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/getkin/kin-openapi/openapi2"
	"github.com/getkin/kin-openapi/openapi2conv"
	"github.com/getkin/kin-openapi/openapi3"

	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/xmb"
)

// replyCheck is given a path below /xmb/v1.0 with {} for each ID.
type replyCheck func(method, path string, status int, body any) error

type checkedTransport struct {
	rig  *rig
	next http.RoundTripper
}

var (
	idInPath    = regexp.MustCompile(`/\d+|/\{[^}]*\}`)
	ownDocument = sync.OnceValue(func() *openapi3.T { return must(openapi3.NewLoader().LoadFromFile("../xmb/openapi.yaml")) })
)

func (c checkedTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	resp, err := c.next.RoundTrip(req)
	path, control := strings.CutPrefix(req.URL.Path, xmb.BasePath)
	if err != nil || !control {
		return resp, err
	}
	defer resp.Body.Close()
	b, err := io.ReadAll(resp.Body)
	if err != nil {
		return nil, err
	}
	var body any
	if err := json.Unmarshal(b, &body); err != nil {
		return nil, err
	}
	for _, check := range c.rig.checks {
		if err := check(req.Method, idInPath.ReplaceAllString(strings.TrimSuffix(path, "/"), "/{}"), resp.StatusCode, body); err != nil {
			c.rig.Errorf("%s %s: %v", req.Method, path, err)
		}
	}
	resp.Body = io.NopCloser(bytes.NewReader(b))
	return resp, nil
}

func checkOpenAPI(method, path string, status int, body any) error {
	return checkReply(ownDocument(), method, path, status, body)
}

func checkReply(doc *openapi3.T, method, path string, status int, body any) error {
	if status/100 == 4 {
		return doc.Components.Schemas["Error"].Value.VisitJSON(body)
	}
	for template, item := range doc.Paths.Map() {
		if op := item.GetOperation(method); op != nil && idInPath.ReplaceAllString(template, "/{}") == path && op.Responses.Status(status) != nil {
			return op.Responses.Status(status).Value.Content.Get("application/json").Schema.Value.VisitJSON(body, openapi3.EnableFormatValidation())
		}
	}
	return fmt.Errorf("status %d is not described: %v", status, body)
}

// tour makes every call of the standard, with every property set.
func (r *rig) tour() {
	service := fmt.Sprintf("%s/xmb/v1.0/services/%d", r.URL, r.service)
	origin := r.origin(func(w http.ResponseWriter, req *http.Request) {
		if req.URL.Path == "/absent" {
			http.NotFound(w, req)
		}
	})
	pull := r.session(`{"session-start": NOW, "service-announcement-start-time": NOW, "max-ingest-bitrate": 2000.5, "max-delay": 100,
		"geographical-area": ["SAI-1", "ECGI-00F1100000101"], "session-type": "Files",
		"mc-extension": {"gbr": 500, "qci": 70, "arp-priority-level": 3, "arp-pre-emption-capability": true, "arp-pre-emption-vulnerability": false},
		"files-session": {"file-list": [{"file-url": "%[1]s/absent"}, {"file-url": "%[1]s/a", "file-display-url": "http://example.org/a", "file-size": 1,
			"file-earliest-fetch-time": "2020-01-01T00:00:00Z", "file-latest-fetch-time": "2200-01-01T00:00:00+01:00", "e-tag": "\"1\"",
			"target-reception-completion-time": "2200-01-01T00:00:00Z", "keep-update-interval": 60, "periodic-update-interval": 60,
			"unicast-availability": true, "byte-range": true, "file-repeatition-duration": 2}]}}`, origin)
	r.await(xmb.FileSuccessfullySent, "/a")
	r.await(xmb.FileFetchError, "/absent")
	r.report(pull, "unit", "http://example.org/a")
	r.await(xmb.ReceptionReportsAvailable, "")
	session, pushed := r.sessionURL(pull), r.sessionURL(r.pushSession(""))
	const settings = `{"service-class": "urn:example:class", "service-names": ["News"], "service-languages": ["en"],
		"service-announcement-mode": "Content Provider", "push-notification-configuration": "Critical,Session",
		"consumption-reporting-configuration": {"reporting-interval": 60, "sample-percentage": 5}}`
	for _, call := range [][3]string{
		{"POST", r.URL + "/xmb/v1.0/services"}, {"PATCH", service, settings}, {"PUT", service, settings},
		{"GET", r.URL + "/xmb/v1.0/services"}, {"GET", service}, {"GET", service + "/sessions"}, {"GET", session}, {"GET", pushed},
		{"GET", service + "/reports"}, {"GET", service + "/reports/1"}, {"GET", session + "/reports"}, {"GET", session + "/reports/1"},
		{"PUT", pushed, `{}`}, {"DELETE", session}, {"DELETE", service}, {"GET", r.URL + "/xmb/v1.0/notifications"},
	} {
		if status, reply, _ := r.do(call[0], call[1], call[2]); status/100 != 2 {
			r.Errorf("%s %s: %d %s", call[0], call[1], status, reply)
		}
	}
	status, _, _ := r.do("GET", service, "")
	equal(r, "a deleted service", status, http.StatusNotFound)
}

func TestRepliesFollowOurOpenAPI(t *testing.T) {
	t.Parallel()
	newRig(t).tour()
}

func TestRepliesFollowAnnexB(t *testing.T) {
	t.Parallel()
	var swagger openapi2.T
	if err := json.Unmarshal(must(os.ReadFile(testenv.Shared(t, "data/xmb-annex-b.swagger.json"))), &swagger); err != nil {
		t.Fatal(err)
	}
	annexB := must(openapi2conv.ToV3(&swagger))
	if checkReply(annexB, "GET", "/services/{}/sessions/{}", 200, map[string]any{"id": 1.0}) == nil {
		t.Fatal("the check lets a numeric session ID pass")
	}
	r := newRig(t)
	r.checks = append(r.checks, func(method, path string, status int, body any) error {
		if path == "/services/{}/sessions/{}/reports" { // a listed departure: Annex B has one object for this collection
			path = "/services/{}/reports"
		}
		return checkReply(annexB, method, path, status, body)
	})
	r.tour()
}
