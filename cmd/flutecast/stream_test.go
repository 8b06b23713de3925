package main

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"example.com/flutecast/internal/testenv"
)

func TestStreamThroughACapture(t *testing.T) {
	dir := t.TempDir()
	at := func(name string) string { return filepath.Join(dir, name) }
	content := make([]byte, 9<<20)
	rand.NewChaCha8([32]byte{}).Read(content[:5<<20])
	runLine(t, "", "keygen", "--out", at("keys")).expect(t, 0)
	runLine(t, string(content), "send", "-", "--stream", "--fec", "none", "--pcap", at("a.pcap"), "--sign", at("keys/sign.key")).expect(t, 0, "file:///stdin")
	packets, err := os.ReadFile(at("a.pcap"))
	if err != nil {
		t.Fatal(err)
	}
	if len(packets) > 6<<20 {
		t.Errorf("the capture has %d bytes, for 5 MiB of data", len(packets))
	}
	receive := func(packets []byte, args ...string) ran {
		return runLine(t, string(packets), append([]string{"recv", "--pcap", "-", "--trust", at("keys/sign.pub"), "--json"}, args...)...)
	}
	if r := receive(packets, "--out", "-"); r.status != 0 || r.stdout != string(content) || !strings.Contains(r.stderr, `"status":"verified"`) {
		t.Errorf("status %d, %d bytes, %s", r.status, len(r.stdout), r.stderr)
	}
	receive(packets, "--out", at("in")).expect(t, 0, `"verified"`)
	receive(packets, "--out", at("in")).expect(t, 0, `"unchanged"`)
	receive(packets, "--out", at("small"), "--max-size", "1M").expect(t, 1, "does not fit")
	if size, known := testenv.Allocated(t, at("in/stdin")); known && size > 6<<20 {
		t.Errorf("the zeros take room: %d bytes in all", size)
	}

	forged, inSecondPiece := bytes.Clone(packets), bytes.Index(packets, content[4<<20+512<<10:][:16])
	forged[inSecondPiece] ^= 1
	for want, packets := range map[string][]byte{"sha256": forged, "before the stream does": packets[:inSecondPiece]} {
		r := receive(packets, "--out", "-")
		if r.status != 1 || !strings.Contains(r.stderr, want) || len(r.stdout) > 4<<20+512<<10 || !bytes.HasPrefix(content, []byte(r.stdout)) {
			t.Errorf("want %q: status %d, %d bytes, %s", want, r.status, len(r.stdout), r.stderr)
		}
	}
}

func TestStreamUsage(t *testing.T) {
	for want, line := range map[string]string{
		"one PATH":           "send a b --stream --iface 127.0.0.1",
		"--rounds":           "send - --stream --rounds 2 --iface 127.0.0.1",
		"one file or stream": "recv --out - --count 2 --iface 127.0.0.1",
	} {
		runLine(t, "", strings.Fields(line)...).expect(t, 2, want)
	}
}
