package main

import (
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"example.com/flutecast/internal/listing"
	"example.com/flutecast/receiver"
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

func TestSkippedFilesAreNotCountedAsSent(t *testing.T) {
	var out strings.Builder
	p := sendPrinter{printer: &printer{stdout: &out}}
	p.summary(sender.Summary{Sent: 3, Skipped: 2, Bytes: 20 << 20, Elapsed: time.Second, Stats: sender.Stats{WireBytes: 3072, Packets: 4}}, true)
	if got := out.String(); got != "1 sent, 2 skipped that no receiver lacked, in 1.00 s; 3 KiB multicast in 4 packets\n" {
		t.Error(got)
	}
}

func TestATerminalShowsNamesAndNotLocations(t *testing.T) {
	var out strings.Builder
	o := newOutcomes(&printer{stdout: &out, stderr: &out, watched: true}, 0, nil)
	o.add(receiver.Result{Location: "file:///a%20b", Status: receiver.Refused, Err: errors.New("too large")})
	o.add(receiver.Result{Location: "file:///c", Path: "in/c", Status: receiver.Verified, Size: 1, RecoveredSymbols: 1})
	o.addTree(receiver.Tree{Paths: []string{"in"}, Folders: 1, Links: 1})
	out.WriteString(lack(sender.Receiver{Of: 1, Missing: []string{listing.Location}}))
	const want = `refused  a b: too large
verified  in/c  1 B, 1 symbol by FEC
arranged  in  1 folder, 1 link, 0 deleted
not confirmed the list of links, permissions and deletions`
	if out.String() != want {
		t.Errorf("got:\n%s", &out)
	}
}
