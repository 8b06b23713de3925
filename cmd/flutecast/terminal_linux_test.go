package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"example.com/flutecast/internal/testenv"
)

// onTerminal runs a command with its output on a pseudo-terminal, and returns all that it wrote there.
func onTerminal(t *testing.T, stdin io.Reader, seen func(string), args ...string) ran {
	t.Helper()
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		t.Skip("no pseudo-terminals:", err)
	}
	defer master.Close()
	number, err := unix.IoctlGetUint32(int(master.Fd()), unix.TIOCGPTN)
	if err == nil {
		err = unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0)
	}
	if err != nil {
		t.Fatal(err)
	}
	tty, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		t.Fatal(err)
	}
	status := make(chan int, 1)
	go func() {
		defer tty.Close()
		status <- run(t.Context(), args, stdin, tty, tty)
	}()
	var shown strings.Builder
	for buf := make([]byte, 4096); err == nil; seen(shown.String()) {
		var n int
		n, err = master.Read(buf)
		shown.Write(buf[:n])
	}
	return ran{status: <-status, stdout: shown.String()}
}

func TestSendOnATerminal(t *testing.T) {
	t.Setenv("TERM", "xterm")
	group := testenv.Group(t).String()
	received := make(chan ran, 1)
	go func() {
		received <- runUntil(t.Context(), "", "recv", "--iface", "127.0.0.1", "--group", group, "--out", filepath.Join(t.TempDir(), "in"), "--name", "lab\x1b[2J", "--once")
	}()
	input, feed := io.Pipe()
	go func() { _, _ = feed.Write([]byte("content")) }()
	sent := onTerminal(t, input, func(shown string) {
		if strings.Contains(shown, "1 receiver") { // the display is up
			feed.Close()
		}
	}, "send", "-", "--stream", "--name", "notes", "--iface", "127.0.0.1", "--group", group, "--wait-for", "1")
	sent.expect(t, 0, "Sending to "+group, "sent  notes  7 B", `lab\x1b[2J (127.0.0.1) has everything`)
	if strings.Contains(sent.stdout, "\x1b[2J") || strings.Contains(sent.stdout, "level=") {
		t.Errorf("%q", sent.stdout)
	}
	if r := (<-received).expect(t, 0, "level=INFO msg=listening", "verified"); strings.Contains(r.stderr, "\x1b") {
		t.Errorf("not a terminal, but got %q", r.stderr)
	}
}

func TestEachWordingIsOfAMessageThatIsLogged(t *testing.T) {
	var source strings.Builder
	for _, pattern := range []string{"*.go", "internal/server/*.go", "../../sender/*.go", "../../sender/internal/tree/*.go"} {
		names, _ := filepath.Glob(pattern)
		for _, name := range names {
			text, _ := os.ReadFile(name)
			source.Write(text)
		}
	}
	for message := range wording {
		if !regexp.MustCompile(`\.(Info|Warn)\("` + regexp.QuoteMeta(message) + `"`).MatchString(source.String()) {
			t.Errorf("nothing logs %q", message)
		}
	}
}

func TestTheEndOfACommandReadsWellOnATerminal(t *testing.T) {
	dir := t.TempDir()
	program, pcap := filepath.Join(dir, "run"), filepath.Join(dir, "a.pcap")
	if err := os.WriteFile(program, []byte("#!"), 0o755); err != nil {
		t.Fatal(err)
	}
	show := func(args ...string) ran { return onTerminal(t, nil, func(string) {}, args...) }
	show("send", program, "--pcap", pcap).expect(t, 0, "Without --archive, programs lose")
	show("recv", "--pcap", pcap, "--out", filepath.Join(dir, "in")).expect(t, 0, "Files received: 1.")
	for line := range strings.Lines(show("send", program, "--pcap", pcap, "--stream", "--archive").expect(t, exitUsage, "--stream").stdout) {
		if len(strings.TrimSpace(line)) > 80 {
			t.Errorf("the terminal must break %q", line)
		}
	}
}
