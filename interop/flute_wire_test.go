package interop

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/testenv"
)

// testTshark has Wireshark's dissector put a file together from the fields that it reads.
func testTshark(t *testing.T, flutecast program) {
	tshark := program{testenv.Tool(t, "tshark")}
	fields := []string{
		"_ws.expert", "rmt-lct.version", "rmt-lct.tsi", "rmt-lct.toi", "rmt-lct.flute_version", "rmt-lct.codepoint",
		"rmt-fec.sbn", "rmt-fec.esi", "alc.payload", "rmt-fec.fti.transfer_length", "xml.attribute",
	}
	for _, c := range []struct{ flags, version, codepoint string }{
		{"--profile 3gpp --fec raptor --repair 20%", "1", "1"},
		{"--fec raptorq --repair 20% --flute-version 2", "2", "6"},
		{"--fec rs129 --repair 20%", "1", "129"},
	} {
		files, pcap := makeFiles(t, 50*1024), filepath.Join(t.TempDir(), "s.pcap")
		flutecast.run(t, append([]string{"send", files[0], "--pcap", pcap, "--group", "239.255.0.1:4000", "--tsi", "4660", "--symbol-size", "1024"}, strings.Fields(c.flags)...)...)
		args := []string{"-n", "-r", pcap, "-d", "udp.port==4000,alc", "-T", "fields"}
		for _, f := range fields {
			args = append(args, "-e", f)
		}
		symbols, described := map[string]string{}, false
		for line := range strings.Lines(tshark.run(t, args...)) {
			f := strings.Split(line, "\t")
			switch toi := f[3]; {
			case f[0] != "" || f[1] != "1" || f[2] != "4660":
				t.Fatalf("%s: %.300s", c.flags, line)
			case toi == "1" && f[5] == c.codepoint && f[6] == "0":
				symbols[f[7]] = f[8]
			case toi == "0" && f[4] == c.version && f[9] != "":
				described = described || strings.Contains(f[10], `Content-Location="file:///a.bin"`)
			case toi != "":
				t.Fatalf("%s: %.300s", c.flags, line)
			}
		}
		var content strings.Builder
		for esi := range 50 {
			content.WriteString(symbols[fmt.Sprintf("0x%08x", esi)])
		}
		if !described || len(symbols) != 60 || content.String() != hex.EncodeToString(readFile(t, files[0])) {
			t.Errorf("%s: described: %v; %d symbols with %d source bytes", c.flags, described, len(symbols), content.Len()/2)
		}
	}
}

func testFDTSchema(t *testing.T, flutecast program) {
	keys := t.TempDir()
	flutecast.run(t, "keygen", "--out", keys)
	for _, flags := range [][]string{
		{"--profile", "3gpp"},
		{"--profile", "3gpp", "--fec", "none", "--repair-url", "http://cdn.example/files/"},
		{"--fec", "none", "--gzip", "--md5", "--sign", filepath.Join(keys, "sign.key")},
	} {
		pcap := filepath.Join(t.TempDir(), "s.pcap")
		flutecast.run(t, append(append([]string{"send", "--pcap", pcap}, flags...), makeFiles(t, 0, 1, 5000, 300_001)...)...)
		datagrams, _ := readCapture(t, pcap)
		instances := map[uint32]map[int][]byte{} // of No-Code symbols, by ESI
		for _, d := range datagrams {
			var p flute.Packet
			check(t, p.Parse(d))
			if _, esi, symbol, err := flute.ParsePayloadID(p.Payload, p.Codepoint); p.TOI == 0 && err == nil {
				if instances[p.Instance] == nil {
					instances[p.Instance] = map[int][]byte{}
				}
				instances[p.Instance][esi] = symbol
			}
		}
		described := 0
		for _, symbols := range instances {
			var document []byte
			for esi := range len(symbols) {
				document = append(document, symbols[esi]...)
			}
			testenv.ValidateXML(t, "fdt/FLUTE-FDT-3GPP-Main.xsd", document)
			described += bytes.Count(document, []byte("<File "))
		}
		if described < 4 {
			t.Errorf("%v: %d files are described", flags, described)
		}
	}
}
