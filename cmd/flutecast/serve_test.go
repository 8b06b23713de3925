package main

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"example.com/flutecast/internal/testenv"
)

func TestServePrintsItsURLAndStopsCleanly(t *testing.T) {
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	printed, stdout := io.Pipe()
	exit := make(chan int, 1)
	go func() {
		exit <- run(ctx, []string{"serve", "--data", t.TempDir(), "--listen", "127.0.0.1:0", "--json"}, nil, stdout, t.Output())
		stdout.Close()
	}()
	var started struct{ URL string }
	if err := json.NewDecoder(printed).Decode(&started); err != nil {
		t.Fatal(err)
	}
	resp, err := http.Get(started.URL + "/readyz")
	if err != nil {
		t.Fatal(err)
	}
	resp.Body.Close()
	stop()
	if code := <-exit; code != 0 || resp.StatusCode != http.StatusOK {
		t.Errorf("readiness %d, exit status %d", resp.StatusCode, code)
	}
}

func TestServeAndCompletionCommandLines(t *testing.T) {
	dir := t.TempDir()
	bad := filepath.Join(dir, "bad.yaml")
	if err := os.WriteFile(bad, []byte("bmsc:\n  ttl: 300\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	data := filepath.Join(dir, "data")
	for _, c := range []struct {
		args []string
		exit int
		want string
	}{
		{[]string{"serve"}, exitUsage, "--data"},
		{[]string{"serve", "--data", data, "--listen", "8080"}, exitUsage, "ADDR:PORT"},
		{[]string{"serve", "--data", data, "--listen", "0.0.0.0:0"}, exitUsage, "credentials are required"},
		{[]string{"serve", "--data", data, "--config", bad}, exitUsage, "line 2: bmsc.ttl"},
		{[]string{"serve", "--data", t.TempDir(), "--listen", "127.0.0.1:0", "--iface", "nonesuch0"}, exitFailed, "nonesuch0"},
		{[]string{"serve", "--check", "--data", data}, 0, "valid"},
		{[]string{"serve", "--check", "--iface", "nosuch0"}, 2, `no interface "nosuch0"`},
		{[]string{"serve", "--example-config"}, 0, "version: 1"},
		{[]string{"completion", "bash"}, 0, "__start_flutecast"},
		{[]string{"__complete", "mcdata", "send", "--via", ""}, 0, "mbms\n"},
	} {
		var out strings.Builder
		if exit := run(t.Context(), c.args, nil, &out, &out); exit != c.exit || !strings.Contains(out.String(), c.want) {
			t.Errorf("%v: status %d: %s", c.args, exit, &out)
		}
	}
	if _, err := os.Stat(data); err == nil {
		t.Error("a refused start made the data folder")
	}
}

func TestRecvServesMetrics(t *testing.T) {
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	logs, stderr := io.Pipe()
	go func() {
		run(ctx, []string{"recv", "--out", t.TempDir(), "--iface", "127.0.0.1", "--group", testenv.Group(t).String(), "--metrics-listen", "127.0.0.1:0", "--log-json"}, nil, io.Discard, stderr)
		stderr.Close()
	}()
	var line struct{ URL string }
	for lines := json.NewDecoder(logs); line.URL == ""; {
		if err := lines.Decode(&line); err != nil {
			t.Fatal(err)
		}
	}
	ended := make(chan struct{})
	go func() { _, _ = io.Copy(io.Discard, logs); close(ended) }()
	defer func() { stop(); <-ended }()
	resp, err := http.Get(line.URL)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	if text, _ := io.ReadAll(resp.Body); !strings.Contains(string(text), "\nflutecast_receiver_packets_total 0\n") {
		t.Errorf("got %s", text)
	}
}
