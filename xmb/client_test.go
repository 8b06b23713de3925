package xmb_test

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"example.com/flutecast/xmb"
)

// The mock takes each liberty that the standard allows a BM-SC.
func TestClientWithAnotherBMSC(t *testing.T) {
	web := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.Method + " " + strings.TrimPrefix(r.URL.Path, xmb.BasePath) {
		case "PATCH /services/1/sessions/2":
			if body, _ := io.ReadAll(r.Body); string(body) != `{"mc-extension":{"arp-priority-level":1}}` {
				t.Errorf("the patch is %s", body)
			}
			w.WriteHeader(http.StatusNoContent)
		case "DELETE /services/1/sessions/2":
			w.WriteHeader(http.StatusNoContent)
		case "GET /services/1/sessions/2":
			_, _ = io.WriteString(w, `{"id": 2, "ingest-mode": "Push: the provider pushes", "push-url": "https://bmsc/p"}`)
		case "GET /notifications":
			_, _ = io.WriteString(w, `[{"id": "a"}, {"id": 7, "message-name": "file-download-started ",
				"Message-information": {"date": 5, "source": "1.2", "list": []}}]`)
		default:
			http.Error(w, "<html>", http.StatusBadGateway)
		}
	}))
	defer web.Close()
	ctx, client := t.Context(), &xmb.Client{URL: web.URL + xmb.BasePath + "/"}

	s, err := client.PatchSession(ctx, 1, 2, xmb.Session{MC: &xmb.MCExtension{ARPPriority: 1}})
	if err != nil || s.ID != 2 || s.Files.IngestMode != xmb.IngestPush || xmb.FileURL(s.Files.PushURL, "a b/c") != "https://bmsc/p/a%20b/c" {
		t.Errorf("got %+v, %v", s, err)
	}
	if err := client.DeleteSession(ctx, 1, 2); err != nil {
		t.Error(err)
	}

	list, cursor, err := client.Notifications(ctx, "a", 0)
	if err != nil || len(list) != 1 || cursor != "7" || list[0].Name != xmb.FileDownloadStarted {
		t.Fatalf("got %+v, cursor %q, %v", list, cursor, err)
	}
	if service, session := list[0].Source(); service != 1 || session != 2 {
		t.Errorf("the source is %d, %d", service, session)
	}

	_, err = client.Services(ctx)
	if refusal, ok := errors.AsType[*xmb.Error](err); !ok || refusal.Code != http.StatusBadGateway {
		t.Errorf("got %v", err)
	}
}

func TestClientKeepsItsTokenOffPlainHTTP(t *testing.T) {
	web := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("the request was made") }))
	defer web.Close()
	client := &xmb.Client{URL: "https://bmsc.invalid", Token: "secret"}
	if err := client.Push(t.Context(), web.URL, xmb.Upload{Name: "a"}); err == nil {
		t.Error("the push went ahead")
	}
}
