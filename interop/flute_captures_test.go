package interop

import (
	"crypto/sha256"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"example.com/flutecast/internal/testenv"
)

// testCaptures replays what rt-libflute, MAD-FLUTE and GPAC sent.
func testCaptures(t *testing.T, flutecast program) {
	captures, err := filepath.Glob(filepath.Join(testenv.Shared(t, "data/captures"), "*.pcap"))
	if err != nil || len(captures) == 0 {
		t.Fatalf("no captures: %v", err)
	}
	for _, pcap := range captures {
		name := strings.TrimSuffix(filepath.Base(pcap), ".pcap")
		digests := strings.TrimSuffix(pcap, ".pcap") + ".sha256"
		t.Run(name, func(t *testing.T) {
			if name != "mad-xor" {
				rebuild(t, flutecast, pcap, digests)
				return
			}
			out := t.TempDir()
			stdout, stderr, err := flutecast.try(t, "recv", "--pcap", pcap, "--out", out)
			published, _ := filepath.Glob(filepath.Join(out, "[^.]*"))
			if err == nil || len(published) > 0 || !strings.Contains(stdout+stderr, "unsupported") {
				t.Errorf("a private scheme gave %v, %v\n%s%s", err, published, stdout, stderr)
			}
		})
		if name == "mad-rs129" {
			t.Run(name+" without source packets", func(t *testing.T) {
				datagrams, start := readCapture(t, pcap)
				// The second list leaves no spare symbol, so only the digest can tell the dialect.
				for _, esis := range [][]int{droppedESIs, {1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 59}} {
					rebuild(t, flutecast, writeCapture(t, withoutSymbols(t, datagrams, esis...), start), digests)
				}
			})
		}
	}
}

func rebuild(t *testing.T, flutecast program, pcap, digests string) {
	t.Helper()
	out := t.TempDir()
	flutecast.run(t, "recv", "--pcap", pcap, "--out", out)
	for line := range strings.Lines(string(readFile(t, digests))) {
		want, location, _ := strings.Cut(strings.TrimSpace(line), "  ")
		path := filepath.Join(out, strings.TrimPrefix(location, "file://"))
		if got := fmt.Sprintf("%x", sha256.Sum256(readFile(t, path))); got != want {
			t.Errorf("%s has the digest %s", location, got)
		}
	}
}
