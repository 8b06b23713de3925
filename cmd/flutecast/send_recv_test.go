package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/receiver"
)

type ran struct {
	status         int
	stdout, stderr string
}

// lockedText takes output from several goroutines.
type lockedText struct {
	mu sync.Mutex
	strings.Builder
}

func (l *lockedText) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.Builder.Write(p)
}

func runLine(t *testing.T, stdin string, args ...string) ran {
	t.Helper()
	return runUntil(t.Context(), stdin, args...)
}

func runUntil(ctx context.Context, stdin string, args ...string) ran {
	var stdout, stderr lockedText
	status := run(ctx, args, strings.NewReader(stdin), &stdout, &stderr)
	return ran{status, stdout.String(), stderr.String()}
}

func (r ran) expect(t *testing.T, status int, words ...string) ran {
	t.Helper()
	for _, w := range words {
		if !strings.Contains(r.stdout+r.stderr, w) {
			t.Errorf("output lacks %q:\n%s%s", w, r.stdout, r.stderr)
		}
	}
	if r.status != status {
		t.Fatalf("exit status %d, want %d:\n%s%s", r.status, status, r.stdout, r.stderr)
	}
	return r
}

func putFiles(t *testing.T, dir string, files map[string]string) {
	t.Helper()
	for name, content := range files {
		path := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o777); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(content), 0o777); err != nil {
			t.Fatal(err)
		}
	}
}

func expectFiles(t *testing.T, dir string, files map[string]string) {
	t.Helper()
	for name, want := range files {
		if got, err := os.ReadFile(filepath.Join(dir, name)); err != nil || string(got) != want {
			t.Errorf("%s has %d bytes that differ from the %d sent, %v", name, len(got), len(want), err)
		}
	}
}

func noise(n int) string {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{1}).Read(b)
	return string(b)
}

func TestTreeThroughACapture(t *testing.T) {
	t.Chdir(t.TempDir())
	tree := map[string]string{"tree/empty": "", "tree/a b/100% #1.txt": "odd", "tree/地図/é": noise(5000), "one": strings.Repeat("one ", 999)}
	for i := range 600 { // more than one part
		tree[fmt.Sprintf("tree/many/%d", i)] = fmt.Sprint(i)
	}
	putFiles(t, ".", tree)
	putFiles(t, ".", map[string]string{"tree/.flutecast/state.json": "{}"})
	runLine(t, "piped", "send", "tree/", "one", "-", "--pcap", "c.pcap", "--gzip", "--md5", "--rate", "1.5 Gbit/s").expect(t, 0, "605 sent")
	got := runLine(t, "", "recv", "--pcap", "c.pcap", "--out", "out", "--json").expect(t, 0)
	tree["stdin"] = "piped"
	expectFiles(t, "out", tree)
	for line := range strings.Lines(got.stdout) {
		var f struct {
			Location, Path, Status string
			Size                   *int
			Repaired               *int `json:"repaired_bytes"`
		}
		if err := json.Unmarshal([]byte(line), &f); err != nil || f.Status != "verified" || f.Repaired == nil ||
			*f.Size != len(tree[filepath.ToSlash(f.Path[len("out/"):])]) || !strings.HasPrefix(f.Location, "file:///") {
			t.Fatalf("line %s, %v", line, err)
		}
	}
	again := runLine(t, "", "recv", "--pcap", "c.pcap", "--out", "out").expect(t, 0)
	if a, b := strings.Count(got.stdout, "\n"), strings.Count(again.stdout, "unchanged"); a != len(tree) || b != len(tree) {
		t.Errorf("%d lines, then %d unchanged, for %d files", a, b, len(tree))
	}
}

func TestExitStatusOfRecv(t *testing.T) {
	t.Chdir(t.TempDir())
	runLine(t, noise(100000), "send", "-", "--name", "dir/a\x1b[2J", "--pcap", "c.pcap", "--tsi", "70000", "--group", "[ff15::1]:5000").expect(t, 0)
	whole, err := os.ReadFile("c.pcap")
	if err != nil {
		t.Fatal(err)
	}
	cut := runLine(t, string(whole[:len(whole)/2]), "recv", "--pcap", "-", "--out", "cut").expect(t, 1, "incomplete", "missing", `a\x1b[2J`)
	if _, err := os.Stat("cut/dir"); err == nil || strings.Contains(cut.stderr, "\x1b") {
		t.Errorf("something appeared, or reached the terminal: %q", cut.stderr)
	}
	runLine(t, "", "recv", "--pcap", "c.pcap", "--out", "o", "--tsi", "1").expect(t, 1, "of other sessions")
	runLine(t, "", "recv", "--pcap", "c.pcap", "--out", "o", "--max-size", "1k").expect(t, 1, "refused", "limit")
	runLine(t, "", "recv", "--pcap", "c.pcap", "--out", "o", "--tsi", "70000", "--count", "2").expect(t, 1, "only 1 of 2")
	runLine(t, "text", "recv", "--pcap", "-", "--out", "o").expect(t, 1, "pcap")
	runLine(t, "", "recv", "--iface", "127.0.0.1", "--group", testenv.Group(t).String(), "--out", "o", "--timeout", "10ms").expect(t, 1, "no progress for 10ms")
}

func TestWrongUseOfSendAndRecv(t *testing.T) {
	t.Chdir(t.TempDir())
	putFiles(t, ".", map[string]string{"a": "a", "dir/a": "a", "kept.pcap": "kept"})
	for line, words := range map[string]string{
		"send a":                      "127.0.0.1",
		"send --pcap c":               "name a file",
		"send a --pcap c --rate fast": "--rate",
		"send a --pcap c --fec ldpc":  "raptorq",
		"send a --pcap c --repair 5% --expect-loss 5%":   "not both",
		"send a --pcap c --profile 3gpp --fec rs":        "No-Code and Raptor",
		"send a --pcap c --profile 3gpp --tsi 70000":     "16 bits",
		"send a --pcap c --profile 3gpp --gzip":          "Content-Encoding",
		"send a --pcap c --interleave 17":                "between 1 and 16",
		"send a --pcap c --mtu 1280 --symbol-size 1400":  "MTU",
		"send a --pcap c --wait-for 2":                   "--repair-listen",
		"send a --pcap c --rounds 0":                     "--rounds",
		"send a --pcap c --name ../a":                    "climbs",
		"send a --pcap c --sign missing.key":             "--sign",
		"send a --iface no-such-0":                       "no-such-0",
		"recv --pcap c":                                  "--out",
		"recv --out o":                                   "--iface",
		"recv --out o --pcap c --group nonsense":         "--group",
		"recv --out o --pcap c --exec ./no-such-program": "--exec",
		"recv --out o --pcap c --trust a":                "--trust",
	} {
		t.Run(line, func(t *testing.T) { runLine(t, "", strings.Fields(line)...).expect(t, 2, words) })
	}
	runLine(t, "", "send", "missing", "--pcap", "kept.pcap").expect(t, 1, "missing")
	runLine(t, "", "send", "a", "dir/a", "--pcap", "kept.pcap").expect(t, 1, "both arrive as a")
	runLine(t, "", "send", "a", "--pcap", "kept.pcap", "--symbol-size", "2000").expect(t, 2, "MTU")
	runLine(t, "", "send", "kept.pcap", "--pcap", "dir/../kept.pcap").expect(t, 2, "among the files")
	runLine(t, "", "send", ".", "--pcap", "dir/new.pcap").expect(t, 2, "among the files")
	expectFiles(t, ".", map[string]string{"kept.pcap": "kept"})
}

func TestAnInterruptedReplayIsNoSuccess(t *testing.T) {
	if err := (&outcomes{delivered: 1}).verdict(context.Canceled, true, receiver.Stats{}); err == nil {
		t.Error("the rest of the capture was not read, and nothing says so")
	}
}

// firstWrite calls a function before it takes any output.
type firstWrite struct {
	lockedText
	once sync.Once
	do   func()
}

func (w *firstWrite) Write(p []byte) (int, error) {
	w.once.Do(w.do)
	return w.lockedText.Write(p)
}

func TestAFileThatFailsInALaterRoundCountsOnce(t *testing.T) {
	t.Chdir(t.TempDir())
	putFiles(t, ".", map[string]string{"a": "a"})
	out := &firstWrite{do: func() { os.Remove("a") }}
	var stderr lockedText
	status := run(t.Context(), strings.Fields("send a --pcap c.pcap --rounds 2 --interval 1s"), nil, out, &stderr)
	ran{status, out.String(), stderr.String()}.expect(t, 1, "failed  file:///a", "1 of 1 files")
}

func TestExecGetsThePathAsOneArgument(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("the program is a shell script")
	}
	t.Chdir(t.TempDir())
	const name = "-rf $(touch x); a"
	putFiles(t, ".", map[string]string{"in/" + name: "content", "hook": "#!/bin/sh\n[ $# = 1 ] && cp \"$1\" copy\n", "fail": "#!/bin/sh\nexit 3\n"})
	runLine(t, "", "send", "in/.", "--pcap", "c.pcap").expect(t, 0)
	runLine(t, "", "recv", "--pcap", "c.pcap", "--out", "out", "--exec", "./hook").expect(t, 0)
	expectFiles(t, ".", map[string]string{"copy": "content"})
	runLine(t, "", "recv", "--pcap", "c.pcap", "--out", "other", "--exec", "./fail").expect(t, 1, "exit status 3")
}

func TestWaitForNamesWhatIsMissing(t *testing.T) {
	runLine(t, "x", "send", "-", "--name", "orders.txt", "--iface", "127.0.0.1", "--group", testenv.Group(t).String(),
		"--repair-listen", "127.0.0.1:0", "--wait-for", "2", "--timeout", "10ms").expect(t, 1, "only 0 of 2", "orders.txt")
}

// startUntil starts the binary, and returns once a line of its log matches.
func startUntil(t *testing.T, binary, pattern string, args ...string) (cmd *exec.Cmd, stdout *bytes.Buffer, match []string) {
	t.Helper()
	cmd, stdout = exec.CommandContext(t.Context(), binary, args...), new(bytes.Buffer)
	cmd.Stdout = stdout
	log, err := cmd.StderrPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	for lines := bufio.NewScanner(log); lines.Scan(); {
		if match = regexp.MustCompile(pattern).FindStringSubmatch(lines.Text()); match != nil {
			go func() { _, _ = io.Copy(io.Discard, log) }()
			return cmd, stdout, match
		}
	}
	t.Fatalf("%v ended without logging %q: %v", args, pattern, cmd.Wait())
	return nil, nil, nil
}

func TestKilledReceiverCarriesOn(t *testing.T) {
	binary, dir, group := testenv.Binary(t), t.TempDir(), testenv.Group(t).String()
	files := map[string]string{"image": noise(8 << 20)}
	putFiles(t, dir, files)
	out := filepath.Join(dir, "out")
	recv := []string{"recv", "--iface", "127.0.0.1", "--out", out, "--count", "1", "--json", "--name", "ward 3"}
	first, _, _ := startUntil(t, binary, "listening", append(recv, "--group", group)...)
	sender, summary, announced := startUntil(t, binary, `announcement=(\S+)`, "send", filepath.Join(dir, "image"), "--iface", "127.0.0.1",
		"--group", group, "--rate", "50M", "--repair-listen", "127.0.0.1:0", "--wait-for", "1")
	// Nothing tells of a write, so this has to look.
	for saved, tick := false, time.Tick(5*time.Millisecond); !saved; <-tick {
		maps, _ := filepath.Glob(filepath.Join(out, ".flutecast/work/*.map"))
		for _, name := range maps {
			state, _ := os.ReadFile(name)
			saved = bytes.Count(state[:min(len(state), 30)], []byte{2}) >= 21
		}
		if _, err := os.Stat(filepath.Join(out, "image")); err == nil {
			t.Skip("the machine was too busy to catch the receiver in mid-transfer")
		}
	}
	_ = first.Process.Kill()
	_ = first.Wait()

	// The second run fetches what was sent in between.
	got := runLine(t, "", append(recv, "--announcement", announced[1], "--timeout", "1m")...).expect(t, 0)
	var f struct {
		Repaired int `json:"repaired_bytes"`
	}
	if err := json.Unmarshal([]byte(got.stdout), &f); err != nil || f.Repaired > len(files["image"])*3/10 {
		t.Errorf("with 21 of 30 blocks saved, it fetched %d bytes; %v", f.Repaired, err)
	}
	if err := sender.Wait(); err != nil || !strings.Contains(summary.String(), "ward 3") {
		t.Errorf("the sender ended with %v:\n%s", err, summary)
	}
	expectFiles(t, out, files)
}
