package interop

import (
	"bytes"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

// testForeign checks that a capture of another protocol is called by its name.
func testForeign(t *testing.T, flutecast program) {
	payload := make([]byte, 188)
	route := append([]byte{0x12, 0xA0, 4, 8, 0, 0, 0, 0, 0, 0, 0, 10, 0, 0, 0, 1, 0, 0, 0, 0}, payload...) // RFC 9223 section 2.1
	for name, datagram := range map[string][]byte{
		"ROUTE":  route,
		"RTP":    append([]byte{0x80, 33, 0, 1, 0, 0, 0, 1, 0, 0, 0, 7}, payload...),
		"MPEG-2": bytes.Repeat(append([]byte{0x47}, payload[1:]...), 7),
		"NORM":   append([]byte{0x12, 6, 0, 1, 0, 0, 0, 9}, payload...),
	} {
		pcap := writeCapture(t, slices.Repeat([][]byte{datagram}, 10), time.Now())
		_, log, err := flutecast.try(t, "recv", "--pcap", pcap, "--out", t.TempDir())
		if want := "10 look like "; err == nil || !strings.Contains(log, want) || !strings.Contains(log, name) {
			t.Errorf("recv of %s: %v\n%s", name, err, log)
		}
		if report := flutecast.run(t, "inspect", pcap); !strings.Contains(report, name) {
			t.Errorf("inspect of %s:\n%s", name, report)
		}
	}

	pcap := filepath.Join(t.TempDir(), "s.pcap")
	flutecast.run(t, "send", "--pcap", pcap, "--tsi", "70000", makeFiles(t, 5000)[0])
	datagrams, start := readCapture(t, pcap)
	rtp := slices.Repeat([][]byte{append([]byte{0x80}, payload...)}, 100)
	if report := flutecast.run(t, "inspect", writeCapture(t, slices.Concat(datagrams, rtp), start)); strings.Contains(report, "look like") {
		t.Errorf("other traffic beside FLUTE needs no warning:\n%s", report)
	}
	report := flutecast.run(t, "inspect", writeCapture(t, append(datagrams, route, route, route), start))
	if !strings.Contains(report, "verified") || !strings.Contains(report, "TSI 10: ROUTE") {
		t.Errorf("ROUTE beside FLUTE:\n%s", report)
	}
}
