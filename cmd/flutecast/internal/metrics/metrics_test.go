package metrics

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"example.com/flutecast/internal/status"
	"example.com/flutecast/receiver"
)

// check holds a scrape to Prometheus's own naming rules, and looks for lines in it.
func check(t *testing.T, url string, lines ...string) {
	t.Helper()
	resp, err := http.Get(url)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	text, _ := io.ReadAll(resp.Body)
	if problems, err := promlint.New(bytes.NewReader(text)).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("lint: %v, %v", problems, err)
	}
	for _, line := range lines {
		if !bytes.Contains(text, []byte("\n"+line+"\n")) {
			t.Errorf("no %s in:\n%s", line, text)
		}
	}
}

func TestServer(t *testing.T) {
	s := NewServer("v1", func() Reading {
		return Reading{
			BMSC:   status.Snapshot{LinkRate: 800, Totals: status.Counters{RepairUnicastBytes: 3}, Sessions: []status.Session{{State: "idle"}}},
			MCData: &status.MCData{Connected: 2},
		}
	})
	s.Request("xmb", 201)
	server := httptest.NewServer(s)
	defer server.Close()
	check(t, server.URL, "flutecast_link_budget_bytes_per_second 100", `flutecast_repair_bytes_total{path="unicast"} 3`,
		`flutecast_sessions{state="idle"} 1`, "flutecast_mcdata_connected_clients 2", `flutecast_http_requests_total{api="xmb",code="201"} 1`)
}

func TestReceiver(t *testing.T) {
	l, err := ListenReceiver("127.0.0.1:0", "v1", func() receiver.Stats {
		return receiver.Stats{KernelDrops: 7, Delivered: 2, ProgressAt: time.Unix(99, 0)}
	}, func() error { return errors.New("deaf") })
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	check(t, l.URL(), `flutecast_receiver_dropped_packets_total{reason="kernel"} 7`, `flutecast_receiver_files_total{result="delivered"} 2`,
		"flutecast_receiver_last_progress_timestamp_seconds 99")
	health := httptest.NewRecorder()
	l.server.Handler.ServeHTTP(health, httptest.NewRequest(http.MethodGet, "/healthz", nil))
	if health.Code != http.StatusServiceUnavailable || health.Body.String() != "deaf\n" {
		t.Errorf("the health check of a deaf receiver gave %d %q", health.Code, health.Body)
	}
}
