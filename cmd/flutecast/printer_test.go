package main

import (
	"path/filepath"
	"strings"
	"syscall"
	"testing"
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
