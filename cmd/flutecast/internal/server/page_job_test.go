//go:build unix

package server

import (
	"bufio"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/xmb"
)

// paste runs a command in a shell, in dir. The result waits for a line of its output.
func paste(t *testing.T, program, dir, command string) (prints func(text string)) {
	output, input, err := os.Pipe()
	must(t, err)
	cmd := exec.CommandContext(t.Context(), "sh", "-c", "exec "+command)
	cmd.Dir, cmd.Stdout, cmd.Stderr = dir, input, input
	cmd.Env = append(os.Environ(), "PATH="+filepath.Dir(program))
	must(t, cmd.Start())
	input.Close()
	t.Cleanup(func() { _ = cmd.Wait(); output.Close() })
	lines := bufio.NewScanner(output)
	return func(text string) {
		t.Helper()
		must(t, output.SetReadDeadline(time.Now().Add(40*time.Second)))
		var seen []string
		for lines.Scan() {
			if seen = append(seen, lines.Text()); strings.Contains(lines.Text(), text) {
				return
			}
		}
		t.Fatalf("%s\ndid not print %q, but:\n%s", command, text, strings.Join(seen, "\n"))
	}
}

func TestTheWholeJobByKeyboard(t *testing.T) {
	const folder = `it's "here" $(false) *`
	t.Parallel()
	b, f, program := newBrowser(t), start(t, ""), testenv.Binary(t)
	here, there := t.TempDir(), t.TempDir()
	session := func() xmb.Session {
		s, err := f.xmb("").Session(t.Context(), 1, 1)
		must(t, err)
		return s
	}

	b.open(f.URL())
	b.sees("#broadcasts", "no broadcasts yet")
	b.look("empty")
	b.use("Start a broadcast")
	b.enter("Name", "Maps")
	b.look("start")
	b.press("Enter")
	b.sees("#summary", "Maps", "on air")
	b.until(`document.activeElement.id == "name"`)

	b.enter("Its folder", folder)
	command := b.copied("Copy command")
	if url := b.copied("Copy announcement URL"); url != session().Files.SAFileURL || !strings.HasSuffix(command, " "+url) {
		t.Errorf("the URL is %s, and the command %s", url, command)
	}
	b.choose("Choose files", write(t, t.TempDir(), "plan #2 100%.txt", 3000))
	b.sees("#files", "plan #2 100%.txt", "1 of 1 sent · 0 confirmed", "Sent, but no receiver has confirmed it")
	b.sees("#receivers", "A receiver appears here")

	prints := paste(t, program, here, command)
	b.sees("#files", "1 confirmed by all", "Confirmed by 1 receiver")
	if got, err := os.ReadFile(filepath.Join(here, folder, "plan #2 100%.txt")); err != nil || string(got) != strings.Repeat("x", 3000) {
		t.Errorf("the receiver has %d bytes, %v", len(got), err)
	}
	paste(t, program, there, command+" --name cramped --max-size 1000")
	b.sees("#receivers", "2 reported · 1 with failures", "has 1 of 1 file", "last report")
	b.sees("#receivers li", "cramped", "1 file failed", "plan #2 100%.txt", "over the limit")
	b.sees("#files", "0 confirmed by all · 1 with failures")

	b.use("Rate and priority")
	b.enter("Rate limit", "0.8")
	b.tabTo("Priority")
	b.press("ArrowDown")
	b.use("Save")
	b.sees("#summary", "priority 15", "kbit/s on the wire")
	if s := session(); s.MaxIngestBitrate != 800 || s.MC.ARPPriority != 15 || s.Delivery.Profile != "lan" || s.Delivery.Rate != "auto" {
		t.Errorf("the session is %+v, with %+v", s, s.Delivery)
	}

	b.choose("Choose files", write(t, t.TempDir(), "big.iso", 16<<20))
	b.sees("#files li", "big.iso", "Sending")
	b.look("sending")
	b.tabTo("Cancel big.iso")
	b.run(`window.held = document.activeElement`)
	must(t, f.xmb("").Push(t.Context(), session().Files.PushURL, xmb.Upload{Name: "late.iso", Body: strings.NewReader(strings.Repeat("y", 16<<20)), Priority: -1}))
	b.sees("#files", "late.iso", "Waiting for its turn")
	b.until(`document.activeElement == held`)
	b.press("Enter")
	b.sees("#question", "Cancel this file?", "big.iso")
	b.press("Escape")
	b.until(`!$("#question").open && document.activeElement == held`)
	b.use("Send first: late.iso")
	b.until(`/late.iso.*goes first[^]*Sending/.test(text("#files"))`)
	b.use("Cancel big.iso")
	b.use("Cancel file")
	b.until(`!text("#files").includes("big.iso") && document.activeElement.id == "files"`)

	b.use("Stop")
	b.use("Stop broadcast")
	b.sees("#summary", "ended", "It left 1 file unsent")
	b.sees("#files", "not sent before the broadcast ended", "Confirmed by 1 of 2 receivers")
	b.until(`text("#errors").includes("late.iso was not sent before the broadcast ended") && !text("#errors").includes("file:")`)
	b.until(`document.activeElement.id == "summary"`)
	b.look("ended")
	prints("big.iso: the sender cancelled the file")

	b.use("Start again")
	b.sees("#summary", "on air")
	_, err := f.xmb("").PatchSession(t.Context(), 1, 1, xmb.Session{Stop: time.Now().Unix()})
	must(t, err)
	b.use("Delete")
	b.use("Delete broadcast")
	b.sees("#broadcasts", "no broadcasts yet")
	if _, services := f.do("GET", "/xmb/v1.0/services", ""); strings.TrimSpace(services) != "[]" {
		t.Errorf("left behind: %s", services)
	}
}
