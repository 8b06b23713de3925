package bmsc_test

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"example.com/flutecast/bmsc"
	"example.com/flutecast/xmb"
)

type warnedReply struct {
	Service  int      `json:"service-res-id"`
	Session  int      `json:"session-res-id"`
	Warnings []string `json:"x-warnings"`
}

// warned makes a request that must succeed, with one warning for each of want.
func (r *rig) warned(method, url, body string, want ...string) (reply warnedReply) {
	r.Helper()
	status, text, _ := r.do(method, url, body)
	r.ok(json.Unmarshal([]byte(text), &reply))
	if status/100 != 2 || !slices.EqualFunc(reply.Warnings, want, strings.Contains) {
		r.Errorf("%s %.200s: status %d with %q, want %q", method, body, status, reply.Warnings, want)
	}
	return reply
}

func TestACreationBodyIsAFirstPatch(t *testing.T) {
	r := newRig(t)
	services := r.URL + xmb.BasePath + "/services"
	created := r.warned("POST", services, `{"service-names": ["Fire"], "service-languages": ["no such"]}`, "service-languages: was not applied")
	if got := must(r.Service(r.ctx, created.Service)); !slices.Equal(got.Names, []string{"Fire"}) || len(got.Languages) > 0 {
		t.Errorf("the service is %+v", got)
	}

	session := func(body string, want ...string) xmb.Session {
		t.Helper()
		return must(r.Session(r.ctx, r.service, r.warned("POST", fmt.Sprintf("%s/%d/sessions", services, r.service), body, want...).Session))
	}
	if got := session(`{"session-start": 0, "ingest-mode": "Push", "max-bitrate": 500}`); got.State != xmb.StateActive || got.Files.PushURL == "" || got.MaxIngestBitrate != 500 {
		t.Errorf("a good body gave %+v", got)
	}
	for body, want := range map[string][]string{"": nil, "{}": nil, "<xml/>": {"the body was not applied"}, `{"max-delay": -2}`: {"max-delay: was not applied"}} {
		if got := session(body, want...); got.State != xmb.StateIdle {
			t.Errorf("%q left the session %s", body, got.State)
		}
	}
	got := session(`{"max-bitrate": 500, "ingest-mode": "Push", "x-delivery": {"fec": "turbo"}}`, "x-delivery: was not applied", "files-session: was not applied")
	if got.MaxIngestBitrate != 500 || got.Files.PushURL != "" {
		t.Errorf("a refused x-delivery gave %+v, %+v", got, got.Files)
	}
}

func TestWhatHadNoEffectIsNamed(t *testing.T) {
	log := must(os.Create(filepath.Join(t.TempDir(), "log")))
	defer log.Close()
	r := newRig(t, func(cfg *bmsc.Config) { cfg.Logger = slog.New(slog.NewTextHandler(log, nil)) })
	url := r.sessionURL(r.session(`{}`))
	entry := `{"file-url": "http://127.0.0.1:1/%d", "file-earliest-fetch-time": "2999-01-01T00:00:00Z", "file-repetition-duration": 2}`
	for body, want := range map[string]string{
		`{"max-ingest-bitrat": 5}`:                                "max-ingest-bitrat: is unknown, and was ignored; did you mean max-ingest-bitrate?",
		`{"max-bitrat": 5}`:                                       "did you mean max-ingest-bitrate?",
		`{"sessionStop": 5}`:                                      "did you mean session-stop?",
		`{"expect-loss": 5}`:                                      "did you mean x-delivery.expect-loss?",
		`{"files-session": {"ingest_mode": "Push"}}`:              "files-session.ingest_mode: is unknown, and was ignored; did you mean ingest-mode?",
		`{"session-state": "Session Active"}`:                     "session-state: is read-only",
		`{"qoe-reporting-configuration": [{"a": "b"}]}`:           "is not supported",
		fmt.Sprintf(`{"file-list": [`+entry+`,`+entry+`]}`, 1, 2): "file-list[].file-repetition-duration: is unknown, and was ignored; did you mean file-repeatition-duration?",
	} {
		r.warned("PATCH", url, body, want)
		if !strings.Contains(string(must(os.ReadFile(log.Name()))), want) {
			t.Errorf("the log lacks %q", want)
		}
	}
	if got := r.warned("PATCH", url, `{"colour": 1}`, "colour"); strings.Contains(got.Warnings[0], "did you mean") {
		t.Errorf("a far-fetched guess: %s", got.Warnings[0])
	}
	_, whole, _ := r.do("GET", url, "")
	r.warned("PUT", url, whole)

	many := map[string]int{}
	for i := range 5000 {
		many[fmt.Sprint("k", i)] = i
	}
	r.warned("PATCH", url, string(must(json.Marshal(many))), append(slices.Repeat([]string{"is unknown"}, 20), "more properties")...)
	if status, reply, _ := r.do("PATCH", url, `{"file-list": [{"fileURL": "http://a/b"}]}`); status != http.StatusBadRequest || !strings.Contains(reply, "did you mean file-url?") {
		t.Errorf("a misspelt file-url: %d %s", status, reply)
	}
}

func TestASharesSpellings(t *testing.T) {
	r := newRig(t)
	s := r.session(`{}`)
	for _, c := range []struct {
		text     string
		percent  float64
		warnings []string
	}{{`"7%"`, 7, nil}, {`" 0.5 % "`, 0.5, nil}, {`5`, 5, nil}, {`"6"`, 6, nil}, {`"0%"`, 0, nil}, {`0.05`, 0.05, []string{`taken as 0.05%; if a fraction was meant, write "5%"`}}} {
		r.warned("PATCH", r.sessionURL(s), `{"x-delivery": {"expect-loss": `+c.text+`}}`, c.warnings...)
		if got := *must(r.Session(r.ctx, r.service, s.ID)).Delivery.ExpectLoss; got != c.percent {
			t.Errorf("%s is %v%%, want %v%%", c.text, got, c.percent)
		}
	}
}
