package main

import (
	"bytes"
	"io"
	"path/filepath"
	"strings"
	"testing"
)

func TestInspectWhatSendWrote(t *testing.T) {
	pcap := filepath.Join(t.TempDir(), "s.pcap")
	if status := run(t.Context(), []string{"send", "-", "--name", "note", "--pcap", pcap}, strings.NewReader("hello"), io.Discard, t.Output()); status != 0 {
		t.Fatalf("send: status %d", status)
	}
	for flag, want := range map[string]string{
		"--verbose": "Files: 1, of which 1 can be rebuilt.", "--json": `"status":"verified"`, "--no-verify": "complete",
	} {
		var stdout bytes.Buffer
		status := run(t.Context(), []string{"inspect", flag, pcap}, nil, &stdout, t.Output())
		if got := stdout.String(); status != 0 || !strings.Contains(got, want) || !strings.Contains(got, "file:///note") {
			t.Errorf("%s: status %d\n%s", flag, status, got)
		}
	}
	if status := run(t.Context(), []string{"inspect", "-"}, strings.NewReader("not a capture"), io.Discard, io.Discard); status != exitFailed {
		t.Errorf("text: status %d", status)
	}
}
