package interop

import (
	"bytes"
	"encoding/binary"
	"encoding/xml"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// The tests here and in device_test.go read packets without package flute, so that they share no mistake with it.

// alc is a packet with 16-bit TSI and TOI.
type alc struct {
	toi, codepoint, sbn, esi  int
	closeObject, closeSession bool
	extensions                map[byte][]byte // by HET
	symbol                    []byte
}

func readALC(d []byte) (p alc, err error) {
	if len(d) < 16 || d[0] != 0x10 || d[1]&^3 != 0x10 || len(d) < 4*int(d[2])+4 {
		return p, fmt.Errorf("not the plainest LCT header: %x", d[:min(len(d), 16)])
	}
	p = alc{toi: int(binary.BigEndian.Uint16(d[10:])), codepoint: int(d[3]), closeObject: d[1]&1 != 0, closeSession: d[1]&2 != 0, extensions: map[byte][]byte{}}
	header, body := d[12:4*int(d[2])], d[4*int(d[2]):]
	for len(header) > 0 {
		size := 4
		if header[0] < 128 {
			size *= int(header[1])
		}
		p.extensions[header[0]], header = header[:size], header[size:]
	}
	if p.codepoint == 129 {
		p.sbn, p.esi, p.symbol = int(binary.BigEndian.Uint32(body)), int(binary.BigEndian.Uint16(body[6:])), body[8:]
	} else {
		p.sbn, p.esi, p.symbol = int(binary.BigEndian.Uint16(body)), int(binary.BigEndian.Uint16(body[2:])), body[4:]
	}
	return p, nil
}

const (
	extFTI  = 64
	extFDT  = 192
	extCENC = 193
)

// fileElement has only what the File element itself says, as GPAC reads it.
type fileElement struct {
	TOI          int    `xml:"TOI,attr"`
	Location     string `xml:"Content-Location,attr"`
	Length       int    `xml:"Content-Length,attr"`
	Type         string `xml:"Content-Type,attr"`
	MD5          string `xml:"Content-MD5,attr"`
	ETag         string `xml:"File-ETag,attr"`
	Scheme       string `xml:"FEC-OTI-FEC-Encoding-ID,attr"`
	SymbolLength int    `xml:"FEC-OTI-Encoding-Symbol-Length,attr"`
	BlockLength  int    `xml:"FEC-OTI-Maximum-Source-Block-Length,attr"`
	MaxSymbols   int    `xml:"FEC-OTI-Max-Number-of-Encoding-Symbols,attr"`

	First  []string `xml:"Alternate-Content-Location-1>Alternate-Content-Location"`
	Second []string `xml:"Alternate-Content-Location-2>Alternate-Content-Location"`
}

// block returns the index of a block's first symbol in the file, and its length (RFC 5052 section 9.1).
func (f fileElement) block(sbn int) (first, k int) {
	symbols := (f.Length + f.SymbolLength - 1) / f.SymbolLength
	blocks := (symbols + f.BlockLength - 1) / f.BlockLength
	k, long := symbols/blocks, symbols%blocks
	if first = sbn*k + min(sbn, long); sbn < long {
		k++
	}
	return first, k
}

// tables puts FDT instances together from their source symbols.
type tables struct {
	symbols map[string]map[int][]byte // by EXT_FDT, then ESI
	files   map[int]fileElement       // by TOI
}

func newTables() *tables { return &tables{map[string]map[int][]byte{}, map[int]fileElement{}} }

// add reports whether the packet's instance is whole.
func (t *tables) add(p alc) (whole bool, err error) {
	id, fti := string(p.extensions[extFDT]), p.extensions[extFTI]
	if t.symbols[id] == nil {
		t.symbols[id] = map[int][]byte{}
	}
	t.symbols[id][p.esi] = p.symbol
	var document []byte
	length := int(binary.BigEndian.Uint32(fti[4:]))
	for esi := 0; len(document) < length; esi++ {
		if t.symbols[id][esi] == nil {
			return false, nil
		}
		document = append(document, t.symbols[id][esi]...)
	}
	var instance struct {
		Files []fileElement `xml:"File"`
	}
	err = xml.NewDecoder(bytes.NewReader(document[:length])).Decode(&instance)
	for _, f := range instance.Files {
		t.files[f.TOI] = f
	}
	return true, err
}

// testPeersNeeds pins what rt-libflute, MAD-FLUTE and GPAC need, and runs without them.
func testPeersNeeds(t *testing.T, flutecast program) {
	tree := t.TempDir()
	sizes := append([]int{1, 500, 2816, 1 << 20, 300_000}, slices.Repeat([]int{100}, 70)...)
	for i, size := range sizes {
		check(t, os.WriteFile(filepath.Join(tree, fmt.Sprintf("%02d.bin", i)), make([]byte, size), 0o600))
	}
	for _, c := range []struct {
		flags  string
		scheme int
	}{
		{"--fec none", 0},
		{"--fec none --symbol-size 500", 0},
		{"--fec none --mtu 1400", 0},
		{"--fec none --profile 3gpp", 0},
		{"--fec rs129 --expect-loss 5%", 129},
		{"--fec rs129 --repair 20% --rounds 4 --group [ff18::1]:4000", 129},
	} {
		pcap := filepath.Join(t.TempDir(), "s.pcap")
		flutecast.run(t, append([]string{"send", tree, "--pcap", pcap}, strings.Fields(c.flags)...)...)
		datagrams, _ := readCapture(t, pcap)
		fdts, lengths, pending := newTables(), map[int]bool{}, false
		opens, last := map[int]bool{}, 0 // the TOIs that are first in an FDT, and the highest so far
		for i, d := range datagrams {
			p, err := readALC(d)
			check(t, err)
			var fault string
			switch f, described := fdts.files[p.toi]; {
			case p.codepoint != 0 && p.codepoint != c.scheme:
				fault = "rt-libflute aborts on any scheme but No-Code, and MAD-FLUTE lacks ID 5"
			case p.extensions[extCENC] != nil:
				fault = "no peer reads a gzipped FDT"
			case p.toi == 0:
				whole, err := fdts.add(p)
				check(t, err)
				for i, toi := range slices.DeleteFunc(slices.Sorted(maps.Keys(fdts.files)), func(toi int) bool { return toi <= last }) {
					opens[toi], last = i == 0, toi
				}
				pending, lengths[int(binary.BigEndian.Uint16(p.extensions[extFTI][10:]))] = !whole, true
			case !described || pending:
				fault = "rt-libflute and GPAC drop data that comes before its FDT is whole, and MAD-FLUTE hangs"
			case opens[p.toi] && !slices.ContainsFunc(datagrams[i+1:], func(later []byte) bool { return bytes.Equal(d[2:], later[2:]) }):
				fault = "MAD-FLUTE can drop the first packet after a new FDT, so it must come twice"
			default:
				fault, lengths[f.SymbolLength], opens[p.toi] = dataFault(p, f), true, false
			}
			if fault != "" {
				t.Fatalf("%s: packet %d, of TOI %d: %s", c.flags, i, p.toi, fault)
			}
		}
		if len(fdts.files) != len(sizes) || len(lengths) != 1 || strings.Contains(c.flags, "500") && !lengths[500] {
			t.Errorf("%s: %d files in symbols of %v bytes; MAD-FLUTE hangs on a second length", c.flags, len(fdts.files), slices.Collect(maps.Keys(lengths)))
		}
	}
}

func dataFault(p alc, f fileElement) string {
	if f.SymbolLength == 0 || f.BlockLength == 0 || f.Type == "" || f.Scheme != strconv.Itoa(p.codepoint) {
		return "GPAC and rt-libflute need the type and the FEC values on the File element"
	}
	_, longest := f.block(0)
	_, k := f.block(p.sbn)
	switch {
	case p.codepoint == 0 && p.sbn != 0:
		return "GPAC ignores the block number"
	case p.codepoint == 129 && (f.BlockLength != longest || p.esi >= k*f.MaxSymbols/f.BlockLength):
		return "MAD-FLUTE decodes wrongly from an ESI past k * max_n / B"
	}
	return ""
}
