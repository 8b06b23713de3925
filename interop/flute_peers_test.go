package interop

import (
	"path/filepath"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/internal/peers"
	"example.com/flutecast/internal/testenv"
)

// Source symbols of every block but the smallest files'.
var droppedESIs = []int{7, 8, 11, 17, 29}

var fileSizes = []int{1, 1400, 1401, 600_001}

func flutePeer(t *testing.T, name string) program {
	t.Helper()
	var p program
	path, err := peers.Driver("flute-peer")
	if name == "flute-alc" {
		path, err = peers.Python()
		p = program{filepath.Join("python", "flute_peer.py")}
	}
	if err != nil {
		testenv.Missing(t, err.Error())
	}
	return append(program{path}, p...)
}

func testFromPeers(t *testing.T, flutecast program) {
	for _, c := range []struct {
		peer, code, cenc string
		sizes            []int
	}{
		{"flute-alc", "none", "0", append([]int{0}, fileSizes...)},
		{"flute-alc", "rs", "0", fileSizes},
		{"flute-alc", "rs129", "0", fileSizes},
		{"flute-alc", "rs", "1", fileSizes},
		{"flute-alc", "rs", "2", fileSizes},
		{"flute-alc", "rs", "3", fileSizes},
		{"crate", "none", "3", fileSizes},
		{"crate", "rs", "0", fileSizes},
		{"crate", "rs129", "0", fileSizes},
		{"crate", "raptorq", "0", fileSizes},
		{"crate", "raptorq", "3", fileSizes},
		{"crate", "raptor", "0", append([]int{16}, fileSizes[1:]...)}, // it refuses smaller files
	} {
		t.Run(c.peer+","+c.code+",cenc="+c.cenc, func(t *testing.T) {
			files, packets, out := makeFiles(t, c.sizes...), filepath.Join(t.TempDir(), "packets"), t.TempDir()
			flutePeer(t, c.peer).run(t, append([]string{"send", c.code, c.cenc, packets}, files...)...)
			datagrams := readFramed(t, packets)
			if c.code != "none" {
				datagrams = withoutSymbols(t, datagrams, droppedESIs...)
			}
			results := flutecast.run(t, "recv", "--json", "--out", out, "--pcap", writeCapture(t, datagrams, time.Now()))
			if bad := differing(t, out, files); bad != nil || strings.Count(results, `"verified"`) != len(files) {
				t.Errorf("wrong or missing: %v\n%s", bad, results)
			}
		})
	}
}

func testToPeers(t *testing.T, flutecast program) {
	for _, c := range []struct {
		flags string
		sizes []int
		fails bool
	}{
		{flags: "--fec none", sizes: append([]int{0}, fileSizes...)},
		{flags: "--fec none --flute-version 2 --gzip", sizes: fileSizes},
		{flags: "--fec none --profile 3gpp", sizes: fileSizes},
		{flags: "--fec rs --repair 20%", sizes: fileSizes},
		{flags: "--fec rs129 --repair 20%", sizes: fileSizes},
		{flags: "--fec raptorq --repair 20%", sizes: fileSizes},
		{flags: "--fec raptorq --repair 20% --gzip", sizes: fileSizes},
		{flags: "--profile 3gpp --repair 20%", sizes: fileSizes},
		{flags: "--repair 20%", sizes: fileSizes},
		// The peer cannot tell that it has the wrong dialect, which shows that it does decode.
		{flags: "--fec rs --rs-dialect sequential --repair 20%", sizes: []int{300_001}, fails: true},
	} {
		for _, peer := range []string{"flute-alc", "crate"} {
			t.Run(peer+","+c.flags, func(t *testing.T) {
				receiver := flutePeer(t, peer)
				files, pcap, out := makeFiles(t, c.sizes...), filepath.Join(t.TempDir(), "s.pcap"), t.TempDir()
				flutecast.run(t, append(append([]string{"send", "--md5", "--pcap", pcap}, strings.Fields(c.flags)...), files...)...)
				datagrams, _ := readCapture(t, pcap)
				if strings.Contains(c.flags, "--repair") {
					datagrams = withoutSymbols(t, datagrams, droppedESIs...)
				}
				receiver.run(t, "receive", writeFramed(t, datagrams), out)
				if bad := differing(t, out, files); (bad != nil) != c.fails {
					t.Errorf("wrong or missing: %v", bad)
				}
			})
		}
	}
}
