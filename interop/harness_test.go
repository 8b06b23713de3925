package interop

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"math/rand/v2"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/capture"
	"example.com/flutecast/internal/testenv"
)

// TestFLUTE builds the command once. Packets travel in files, but for the device's, which use loopback.
func TestFLUTE(t *testing.T) {
	flutecast := program{testenv.Binary(t)}
	for name, test := range map[string]func(*testing.T, program){
		"from peers": testFromPeers, "to peers": testToPeers, "captures": testCaptures,
		"tshark": testTshark, "schema": testFDTSchema, "peers' needs": testPeersNeeds,
		"foreign": testForeign, "device of send": testDeviceOfSend, "device of BM-SC": testDeviceOfBMSC,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, flutecast)
		})
	}
}

// program is a command and its first arguments.
type program []string

func (p program) try(t *testing.T, args ...string) (stdout, stderr string, err error) {
	var out, log bytes.Buffer
	cmd := exec.CommandContext(t.Context(), p[0], slices.Concat(p[1:], args)...)
	cmd.Stdout, cmd.Stderr = &out, &log
	err = cmd.Run()
	return out.String(), log.String(), err
}

func (p program) run(t *testing.T, args ...string) string {
	t.Helper()
	stdout, stderr, err := p.try(t, args...)
	if err != nil {
		t.Fatalf("%v %v: %v\n%s%s", p, args, err, stdout, stderr)
	}
	return stdout
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func readFile(t *testing.T, path string) []byte {
	t.Helper()
	b, err := os.ReadFile(path)
	check(t, err)
	return b
}

// makeFiles writes files of the given sizes. Their bytes have 7 random bits, so gzip shrinks them a little.
func makeFiles(t *testing.T, sizes ...int) (paths []string) {
	t.Helper()
	dir, rng := t.TempDir(), rand.New(rand.NewPCG(1, 2))
	for i, size := range sizes {
		content := make([]byte, size)
		for j := range content {
			content[j] = byte(rng.Uint32N(128))
		}
		paths = append(paths, filepath.Join(dir, string(rune('a'+i))+".bin"))
		check(t, os.WriteFile(paths[i], content, 0o600))
	}
	return paths
}

// differing lists the files that a folder lacks, or has with other bytes.
func differing(t *testing.T, folder string, paths []string) (names []string) {
	t.Helper()
	for _, path := range paths {
		if got, err := os.ReadFile(filepath.Join(folder, filepath.Base(path))); err != nil || !bytes.Equal(got, readFile(t, path)) {
			names = append(names, filepath.Base(path))
		}
	}
	return names
}

func readCapture(t *testing.T, path string) (datagrams [][]byte, start time.Time) {
	t.Helper()
	r, err := capture.NewReader(bytes.NewReader(readFile(t, path)))
	check(t, err)
	for {
		d, err := r.Next()
		if errors.Is(err, io.EOF) {
			return datagrams, start
		}
		check(t, err)
		if datagrams = append(datagrams, bytes.Clone(d.Data)); start.IsZero() {
			start = d.Time
		}
	}
}

func writeCapture(t *testing.T, datagrams [][]byte, start time.Time) string {
	t.Helper()
	var b bytes.Buffer
	w := capture.NewWriter(&b, netip.MustParseAddrPort("192.0.2.1:4000"), netip.MustParseAddrPort("239.255.0.1:4000"), 100e6, start, capture.Options{})
	for _, d := range datagrams {
		check(t, w.Write(d, []int{len(d)}))
	}
	path := filepath.Join(t.TempDir(), "session.pcap")
	check(t, errors.Join(w.Close(), os.WriteFile(path, b.Bytes(), 0o600)))
	return path
}

// readFramed and writeFramed use the drivers' format: each datagram follows its length.
func readFramed(t *testing.T, path string) (datagrams [][]byte) {
	t.Helper()
	for b := readFile(t, path); len(b) > 0; {
		end := 4 + binary.BigEndian.Uint32(b)
		datagrams, b = append(datagrams, b[4:end]), b[end:]
	}
	return datagrams
}

func writeFramed(t *testing.T, datagrams [][]byte) string {
	t.Helper()
	var b []byte
	for _, d := range datagrams {
		b = append(binary.BigEndian.AppendUint32(b, uint32(len(d))), d...)
	}
	path := filepath.Join(t.TempDir(), "packets")
	check(t, os.WriteFile(path, b, 0o600))
	return path
}

// withoutSymbols drops some ESIs from every block of every file.
func withoutSymbols(t *testing.T, datagrams [][]byte, esis ...int) [][]byte {
	t.Helper()
	kept := slices.DeleteFunc(slices.Clone(datagrams), func(d []byte) bool {
		var p flute.Packet
		check(t, p.Parse(d))
		_, esi, _, err := flute.ParsePayloadID(p.Payload, p.Codepoint)
		return p.TOI != 0 && err == nil && slices.Contains(esis, esi)
	})
	if len(datagrams)-len(kept) < len(esis) {
		t.Fatalf("only %d packets were dropped", len(datagrams)-len(kept))
	}
	return kept
}
