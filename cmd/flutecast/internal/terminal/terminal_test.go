package terminal

import (
	"errors"
	"log/slog"
	"strings"
	"testing"
	"time"
)

func TestLogsReadAsSentences(t *testing.T) {
	var out strings.Builder
	log := slog.New(Sentences{Out: &out, Wording: map[string]string{"sending": "sending to {group}{-mode}"}})
	log.With("tunnel", "gw:1").Info("sending", "group", "239.1.1.1:1", "mode", "gso")
	log.Info("sending", "user", "ann")
	log.Warn("cannot send; still trying", "error", errors.New("network is down"), "kernel_drops", 3)
	log.WithGroup("peer").Error("--exec failed", "name", "a\x1b[2J\nb", "empty", "")
	log.Info("xMB is at http://host/x")
	log.Debug("hidden")
	const want = `Sending to 239.1.1.1:1 (tunnel gw:1).
Sending (user ann).
Warning: Cannot send; still trying (kernel drops 3): network is down.
Error: --exec failed (peer name a\x1b[2J\nb).
xMB is at http://host/x
`
	if out.String() != want {
		t.Errorf("got:\n%s", &out)
	}
}

func TestNamesAreCutByColumns(t *testing.T) {
	style := Style{Unicode: true}
	for _, name := range []string{"教室のコンピューター-05", "a\x1b[31mb\u202ecdefghijklmnop", "👩‍👩‍👧‍👦 family photos.zip", "\xff\xfe" + strings.Repeat("e\u0301", 30)} {
		for width := range 30 {
			for _, got := range []string{style.Cut(name, width), style.Shorten(name, width)} {
				if Width(got) > width || strings.ContainsAny(got, "\x1b\u202e") {
					t.Errorf("%q in %d columns is %q", name, width, got)
				}
			}
		}
	}
	if got := style.Shorten("images/2026/classroom.img", 16); got != "image…ssroom.img" {
		t.Errorf("got %q", got)
	}
}

func TestTheDisplayStaysUnderTheLines(t *testing.T) {
	var out strings.Builder
	foreground := true
	c := &console{out: &out, ours: func() bool { return foreground }}
	frame := func(lines, rows, want string) {
		t.Helper()
		out.Reset()
		_, _ = c.Write([]byte(lines))
		_, _ = c.ReadFrom(strings.NewReader(rows))
		if _ = c.Flush(0); out.String() != want {
			t.Errorf("wrote %q, want %q", &out, want)
		}
	}
	frame("", "a\nb\nc\n", wrapOff+"a\nb\nc"+wrapOn+"\r\x1b[2A")
	frame("", "a\nb\nc\n", "")
	frame("log\n", "d\n", erase+"log\n"+wrapOff+"d"+wrapOn+"\r")
	c.pause(1)
	frame("paused\n", "e\n", "paused\n")
	c.pause(-1)
	frame("", "e\n", wrapOff+"e"+wrapOn+"\r")
	c.yield(time.Now().Add(time.Hour))
	frame("", "e\n", "")
	c.yield(time.Time{})
	foreground = false
	frame("background\n", "f\n", "background\n")
}
