package main

import (
	"context"
	"encoding/json"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"example.com/flutecast/cmd/flutecast/internal/config"
	"example.com/flutecast/cmd/flutecast/internal/demo"
	"example.com/flutecast/cmd/flutecast/internal/server"
)

// mcdataServer starts a server whose users ann and bob, with their names as
// tokens, are in group fire. It returns a function that runs a command line as
// one of them, and checks its exit status and that its output matches a pattern.
func mcdataServer(t *testing.T) func(user string, exit int, pattern string, args ...string) string {
	t.Helper()
	s, err := server.Start(t.Context(), config.Config{Data: config.Path(t.TempDir()), Listen: "127.0.0.1:0", MCData: config.MCData{
		Users:   []config.User{{ID: "sip:ann@x", Token: "ann"}, {ID: "sip:bob@x", Token: "bob"}},
		Groups:  []config.Group{{ID: "fire", Members: []string{"sip:ann@x", "sip:bob@x"}}},
		Aliases: []config.Alias{{ID: "driver", Users: []string{"sip:bob@x"}}},
	}}, server.Options{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Shutdown(context.Background()) })
	return func(user string, exit int, pattern string, args ...string) string {
		t.Helper()
		var stdout, stderr strings.Builder
		args = append([]string{"mcdata", "--server", s.URL(), "--token", user}, args...)
		got := run(t.Context(), args, strings.NewReader("from stdin"), &stdout, &stderr)
		if got != exit || !regexp.MustCompile(pattern).MatchString(stdout.String()+stderr.String()) {
			t.Errorf("%q: status %d, want %d and %q in:\n%s%s", args[5:], got, exit, pattern, &stdout, &stderr)
		}
		return stdout.String()
	}
}

func textFile(t *testing.T, path, text string) string {
	t.Helper()
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestMCDataFileFromSendToStatus(t *testing.T) {
	t.Parallel()
	as, out := mcdataServer(t), t.TempDir()
	file := textFile(t, filepath.Join(t.TempDir(), "map.txt"), "north")
	mine := textFile(t, filepath.Join(out, "map.txt"), "my own")

	as("ann", 1, `sip:bob@x +not-affiliated`, "send", file, "--group", "fire", "--wait", "--timeout", "1ms")
	var got struct {
		Path, Via   string
		Transaction string `json:"transaction-id"`
	}
	if err := json.Unmarshal([]byte(as("bob", 0, "", "listen", "--out", out, "--count", "1", "--json")), &got); err != nil {
		t.Fatal(err)
	}
	received, _ := os.ReadFile(got.Path)
	if kept, _ := os.ReadFile(mine); string(received) != "north" || string(kept) != "my own" || got.Via != "http" {
		t.Errorf("%+v holds %q, and the user's own file %q", got, received, kept)
	}
	as("ann", 0, `sip:bob@x +completed +http +\d`, "status", got.Transaction)
	as("ann", 0, `group fire affiliated\n.*map.txt .* 1 of 1 have it`, "status")

	done := make(chan string)
	go func() {
		done <- as("bob", 0, `via http from sip:ann@x EMERGENCY`, "listen", "--out", out, "--count", "1")
	}()
	as("bob", 0, "", "alias", "driver")
	as("ann", 0, `sip:bob@x +completed +http`, "send", file, "--alias", "driver", "--emergency", "--qos", "--wait")
	<-done
	as("ann", 0, "", "cancel", "emergency")
	as("ann", 0, `^user sip:ann@x\n`, "status")
	as("bob", 1, "0 of 1 arrived", "listen", "--out", out, "--count", "1", "--timeout", "10ms")
}

func TestMCDataMessagesStayData(t *testing.T) {
	t.Parallel()
	as, out := mcdataServer(t), t.TempDir()
	as("ann", 0, "via signalling", "message", "a\x1b[2J\nb", "--to", "sip:bob@x", "--location", "48.85, 2.35")
	as("bob", 0, `^message from sip:ann@x at 48.85,2.35: a\\x1b\[2J\\nb\n`, "listen", "--out", out, "--count", "1")
	if runtime.GOOS == "windows" {
		return
	}
	saved := filepath.Join(out, "payload")
	as("ann", 0, "", "message", "-", "--to", "sip:bob@x", "--application", "$(exit 1)")
	printed := as("bob", 0, "", "listen", "--out", out, "--count", "1", "--handler", `$(exit 1)=(echo "$MCDATA_FROM"; cat) > '`+saved+`'`)
	if payload, _ := os.ReadFile(saved); string(payload) != "sip:ann@x\nfrom stdin" || printed != "" {
		t.Errorf("the handler got %q, and the user saw %q", payload, printed)
	}
}

func TestMCDataMistakesAreNamed(t *testing.T) {
	t.Parallel()
	as, dir := mcdataServer(t), t.TempDir()
	file := textFile(t, filepath.Join(dir, "f"), "x")
	as("ann", 2, "group to alias", "send", file)
	as("ann", 2, "--via", "send", file, "--group", "fire", "--via", "pigeon")
	as("ann", 2, "need --group", "send", file, "--to", "sip:bob@x", "--via", "mbms")
	as("ann", 2, "needs --emergency", "send", file, "--group", "fire", "--alert")
	as("ann", 2, "--location", "message", "x", "--group", "fire", "--location", "here")
	as("ann", 2, "ID=COMMAND", "listen", "--out", dir, "--handler", "cat")
	as("ann", 1, "not a regular file", "send", dir, "--group", "fire")
	as("ann", 1, "not a member", "send", file, "--group", "police")
	as("ann", 1, "nonesuch0", "listen", "--out", dir, "--iface", "nonesuch0")
	as("eve", 1, "token", "listen", "--out", dir)
}

func TestDemoDeliversAndFailsOnAWrongCopy(t *testing.T) {
	t.Parallel()
	out, text := t.TempDir(), strings.Repeat("flutecast ", 40_000)
	file := textFile(t, filepath.Join(t.TempDir(), "a b%.txt"), text)
	textFile(t, filepath.Join(out, "receiver-2", "a b%.txt"), "not ours to replace")

	var stdout, stderr strings.Builder
	exit := run(t.Context(), []string{"demo", file, "--receivers", "2", "--loss", "20%", "--out", out, "--json"}, nil, &stdout, &stderr)
	if exit != exitFailed || !strings.Contains(stderr.String(), "receiver-2 has no good copy") {
		t.Errorf("status %d: %s", exit, &stderr)
	}
	copies := map[string]demo.Copy{}
	for line := range strings.Lines(stdout.String()) {
		var c demo.Copy
		if err := json.Unmarshal([]byte(line), &c); err != nil {
			t.Fatal(err)
		}
		got, _ := os.ReadFile(c.Path)
		if copies[c.Receiver] = c; c.Verified != (c.Receiver != "receiver-2") || c.Verified != (string(got) == text) {
			t.Errorf("%+v", c)
		}
	}
	if len(copies) != 6 || copies["receiver-1"].RecoveredSymbols == 0 || copies["unit4"].Via != "http" {
		t.Errorf("%+v", copies)
	}
}
