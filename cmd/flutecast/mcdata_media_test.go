package main

import (
	"bufio"
	"context"
	"encoding/json"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/internal/trust"
)

// transcript runs a command to its end, and compares its status and output.
func transcript(t *testing.T, stdin io.Reader, exit int, pattern string, args ...string) {
	t.Helper()
	var stdout, stderr strings.Builder
	got := run(t.Context(), args, stdin, &stdout, &stderr)
	if out := stdout.String() + stderr.String(); got != exit || !regexp.MustCompile(pattern).MatchString(out) {
		t.Fatalf("%.200q: status %d, want %d and %q:\n%s", args, got, exit, pattern, out)
	}
}

// startListener returns once 'mcdata listen' is ready. The result waits for its end, and gives its output.
func startListener(t *testing.T, stdin io.Reader, args ...string) (output func() string) {
	t.Helper()
	logs, stderr := io.Pipe()
	var stdout strings.Builder
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer stderr.Close()
		if exit := run(t.Context(), append([]string{"mcdata", "listen", "--out", t.TempDir()}, args...), stdin, &stdout, stderr); exit != 0 {
			t.Errorf("listen: status %d", exit)
		}
	}()
	t.Cleanup(func() { <-done })
	for lines := bufio.NewScanner(logs); lines.Scan() && !strings.Contains(lines.Text(), "msg=listening"); {
		t.Log(lines.Text())
	}
	go func() { _, _ = io.Copy(io.Discard, logs) }()
	return func() string { <-done; return stdout.String() }
}

func saved(t *testing.T, name, text string) string {
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestMediaPlaneCommandsNeedOnlyUsersInTheConfiguration(t *testing.T) {
	t.Parallel()
	config := saved(t, "flutecast.yaml", `mcdata:
  users: [{id: "sip:a@example.org", token: "a-long-random-secret"}, {id: "sip:b@example.org", token: "b-long-random-secret"}]
`)
	ctx, stop := context.WithCancel(t.Context())
	printed, stdout := io.Pipe()
	go func() {
		defer stdout.Close()
		run(ctx, []string{"serve", "--data", t.TempDir(), "--config", config, "--listen", "127.0.0.1:0", "--json"}, nil, stdout, io.Discard)
	}()
	defer func() { stop(); _, _ = io.Copy(io.Discard, printed) }()
	var server struct{ URL string }
	if err := json.NewDecoder(printed).Decode(&server); err != nil {
		t.Fatal(err)
	}
	asA := func(args ...string) []string {
		return slices.Concat([]string{"mcdata"}, args, []string{"--server", server.URL, "--token", "a-long-random-secret", "--to", "sip:b@example.org", "--wait"})
	}
	heard := startListener(t, nil, "--server", server.URL, "--token", "b-long-random-secret", "--count", "4", "--json")
	transcript(t, nil, 0, `sip:b@example.org +completed +media`, asA("send", saved(t, "map.txt", "north"), "--via", "media", "--priority", "3")...)
	transcript(t, nil, 0, `delivered +media`, asA("message", strings.Repeat("long ", 300))...)
	transcript(t, strings.NewReader("\ufeffone\r\n\r\ntwo"), 0, `(?s)delivered +media.*delivered +media`, asA("session")...)
	if out := heard(); strings.Count(out, `"via":"media"`) != 4 || !strings.Contains(out, `"text":"one"`) || strings.Contains(out, "msrp:") {
		t.Errorf("listen printed\n%s", out)
	}
}

func TestOffNetworkCommands(t *testing.T) {
	t.Parallel()
	key, err := trust.NewGroupKey()
	if err != nil {
		t.Fatal(err)
	}
	link := []string{"--off-network", "--iface", "127.0.0.1", "--key", saved(t, "group.key", key.Secret()), "--address", testenv.Group(t).String()}
	state := []string{"--user", "a", "--state", t.TempDir()}
	asA := func(args ...string) []string {
		return slices.Concat([]string{"mcdata"}, args, link, state, []string{"--to", "b"})
	}
	heard := startListener(t, nil, append(link, "--user", "b", "--count", "3")...)
	transcript(t, nil, 0, `b +completed +media`, asA("send", saved(t, "map.txt", "north"), "--emergency")...)
	transcript(t, nil, 0, `b +delivered`, asA("message", "still \x1b[2J")...)
	transcript(t, nil, 0, `^$`, append([]string{"mcdata", "cancel", "emergency", "--off-network"}, state...)...)
	transcript(t, nil, 0, `b +read`, asA("message", "over", "--disposition", "read")...)
	if out := heard(); !regexp.MustCompile(`map.txt .* EMERGENCY\nmessage from a EMERGENCY: still [^\x1b]+\nmessage from a: over\n$`).MatchString(out) {
		t.Errorf("listen printed\n%s", out)
	}
	transcript(t, nil, exitFailed, `b +pending`, asA("message", "anyone?", "--timeout", "1ms")...)

	for want, args := range map[string][]string{
		"--via needs a server":      asA("send", "x", "--via", "http"),
		"--token needs a server":    asA("message", "x", "--token", "t"),
		"--key needs --off-network": {"mcdata", "message", "x", "--to", "b", "--key", "k"},
		"needs --iface":             {"mcdata", "message", "x", "--to", "b", "--off-network", "--user", "a", "--key", "k"},
		"need --via media":          {"mcdata", "send", "x", "--to", "b", "--priority", "1"},
	} {
		transcript(t, nil, exitUsage, want, args...)
	}
}
