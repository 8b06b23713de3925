package main

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"example.com/flutecast/sender"
)

type fullDisk struct{}

func (fullDisk) Write([]byte) (int, error) { return 0, syscall.ENOSPC }

func TestResultsThatCannotBePrintedFailTheCommand(t *testing.T) {
	dir := t.TempDir()
	pcap := filepath.Join(dir, "a.pcap")
	for _, args := range [][]string{{"send", "-", "--pcap", pcap, "--json"}, {"recv", "--pcap", pcap, "--out", filepath.Join(dir, "out")}} {
		var stderr lockedText
		status := run(t.Context(), args, strings.NewReader("content"), fullDisk{}, &stderr)
		if status != exitFailed || !strings.Contains(stderr.String(), "flutecast: some results could not be printed") {
			t.Errorf("%s: status %d, with %q", args[0], status, stderr.String())
		}
	}
}

func TestTheAccountNamesEveryReceiverThatLacksAFile(t *testing.T) {
	s := sender.Summary{Sent: 5, Bytes: 2048, Elapsed: time.Second, Stats: sender.Stats{WireBytes: 3072}}
	for i := range 20 {
		r := sender.Receiver{Name: fmt.Sprint("pc", i), Address: netip.IPv6Loopback(), Files: 5, Of: 5}
		if i < 2 {
			r.Files, r.Missing = 0, []string{"file:///a", "file:///b%20c", "file:///d", "file:///e", "file:///f"}
		} else if i == 2 {
			r.Files, r.Missing, r.Failed, r.Reason = 4, []string{"file:///a"}, 1, "the disk is full"
		}
		s.Receivers = append(s.Receivers, r)
	}
	const want = `Sent 5 files, 2 KiB, in 1.0 s; the network carried 3 KiB.
17 receivers have all that was sent.
2 receivers have not confirmed a, b c, d and 2 more. They are pc0 (::1), pc1 (::1).
pc2 (::1) has not got a: the disk is full.`
	if got := strings.Join(account(s, false), "\n"); got != want {
		t.Errorf("got:\n%s", got)
	}
}
