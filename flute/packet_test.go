package flute

import (
	"bytes"
	"encoding/hex"
	"reflect"
	"strings"
	"testing"

	"example.com/flutecast/fec"
)

func unhex(t testing.TB, s string) []byte {
	t.Helper()
	b, err := hex.DecodeString(strings.NewReplacer(" ", "", "|", "").Replace(s))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

// The bytes are written out from RFC 5651 section 5.1 and RFC 3451 section 5.1.
var packetVectors = []struct {
	name, wire string
	want       Packet
	ours       bool // Append gives the same bytes
}{
	{"16-bit fields", "10 10 03 00 | 00000000 | 0001 0005 | 00000002 aa", Packet{TSI: 1, TOI: 5, Payload: []byte{0, 0, 0, 2, 0xAA}}, true},
	{"32-bit fields", "10 a1 04 06 | 00000000 | 00011170 00000009", Packet{TSI: 70000, TOI: 9, Codepoint: 6, CloseObject: true}, true},
	{"48-bit fields", "10 b2 05 00 | 00000000 | 010203040506 000000000007", Packet{TSI: 0x010203040506, TOI: 7, CloseSession: true}, true},
	{"112-bit TOI", "10 f0 07 00 | 00000000 | 000000000001 a1a2a3a4a5a6 0102030405060708", Packet{TSI: 1, TOIHigh: 0xa1a2a3a4a5a6, TOI: 0x0102030405060708}, true},
	{"96-bit TOI, 128-bit CCI", "1c e0 09 00 | ffffffffffffffffffffffffffffffff | 00000003 00000001 0000000000000002", Packet{TSI: 3, TOIHigh: 1, TOI: 2}, false},
	{"no TOI", "10 82 03 00 | 00000000 | 00000002", Packet{TSI: 2, CloseSession: true}, false},
	{"version 1 SCT and ERT", "10 1c 06 00 | 00000000 | 0001 0000 | 00000000 00000000 | c0100007", Packet{TSI: 1, Version: 1, Instance: 7}, false},
	{
		"all our extensions", "10 10 0a 05 | 00000000 | 0001 0000 | c02fffff c1030000 02028000 eed1b238 4003 000000000400 0100 04 08",
		Packet{TSI: 1, Codepoint: 5, Version: 2, Instance: 0xFFFFF, CENC: 3, SCT: 0xeed1b238, FTI: []byte{0, 0, 0, 0, 4, 0, 1, 0, 4, 8}}, true,
	},
	{
		"long EXT_TIME, unknown extensions, EXT_FDT last", "10 10 0a 00 | 00000000 | 0001 0000 | 0203c000 00000009 ffffffff | 6402ffff ffffffff | c8ffffff | c0100003",
		Packet{TSI: 1, SCT: 9, Version: 1, Instance: 3}, false,
	},
}

func TestPacketVectors(t *testing.T) {
	for _, v := range packetVectors {
		wire := unhex(t, v.wire)
		var got Packet
		if err := got.Parse(wire); err != nil {
			t.Errorf("%s: %v", v.name, err)
			continue
		}
		if len(got.Payload) == 0 {
			got.Payload = nil
		}
		if !reflect.DeepEqual(got, v.want) {
			t.Errorf("%s: got %+v, want %+v", v.name, got, v.want)
		}
		if out := v.want.Append(nil); v.ours && !bytes.Equal(out, wire) {
			t.Errorf("%s: appended %x, want %x", v.name, out, wire)
		}
		for n := range len(wire) - len(v.want.Payload) {
			if got.Parse(wire[:n]) == nil {
				t.Errorf("%s: accepted the first %d bytes", v.name, n)
			}
		}
	}
}

func TestMalformedPackets(t *testing.T) {
	for name, wire := range map[string]string{
		"LCT version 2":           "20 10 03 00 00000000 0001 0005",
		"no TSI":                  "10 20 03 00 00000000 00000005",
		"HDR_LEN inside the TOI":  "10 10 02 00 00000000 0001 0005",
		"extension of length 0":   "10 10 04 00 00000000 0001 0005 40000000",
		"extension past the end":  "10 10 04 00 00000000 0001 0005 40020000 00000000",
		"FLUTE version 3":         "10 10 04 00 00000000 0001 0000 c0300000",
		"SCT and ERT in one word": "10 1c 04 00 00000000 0001 0000 00000000",
	} {
		if new(Packet).Parse(unhex(t, wire)) == nil {
			t.Errorf("%s: accepted", name)
		}
	}
}

func TestSchemeFields(t *testing.T) {
	for _, v := range []struct {
		id             fec.EncodingID
		payloadID, fti string
		sbn, esi       int
		oti            fec.OTI
	}{
		{fec.NoCode, "0102 0304", "010000000001 0000 0578 00010040", 0x102, 0x304, fec.OTI{MaxBlockLength: 0x10040}},
		{fec.Raptor, "0102 0304", "010000000001 0000 0578 0102 03 04", 0x102, 0x304, fec.OTI{Blocks: 0x102, SubBlocks: 3, Alignment: 4}},
		{fec.ReedSolomon, "010203 04", "010000000001 0578 40 50", 0x10203, 4, fec.OTI{MaxBlockLength: 64, MaxSymbols: 80}},
		{fec.RaptorQ, "01 020304", "0100000001 00 0578 01 0203 04 0000", 1, 0x20304, fec.OTI{Blocks: 1, SubBlocks: 0x203, Alignment: 4}},
		{fec.SmallBlock, "01020304 0007 0506", "010000000001 0000 0578 0040 0050", 0x1020304, 0x506, fec.OTI{MaxBlockLength: 64, MaxSymbols: 80}},
	} {
		wire := unhex(t, v.payloadID)
		if got := AppendPayloadID(nil, v.id, v.sbn, v.esi, 7); !bytes.Equal(got, wire) {
			t.Errorf("%v: payload ID %x, want %x", v.id, got, wire)
		}
		if sbn, esi, _, err := ParsePayloadID(wire, v.id); err != nil || sbn != v.sbn || esi != v.esi {
			t.Errorf("%v: read SBN %x, ESI %x, %v", v.id, sbn, esi, err)
		}
		want := v.oti
		want.ID, want.SymbolLength, want.TransferLength = v.id, 1400, 1<<40+1
		if v.id == fec.RaptorQ {
			want.TransferLength = 1<<32 + 1
		}
		if got, err := parseFTI(unhex(t, v.fti), v.id); err != nil || got != want {
			t.Errorf("%v: EXT_FTI gave %+v, %v", v.id, got, err)
		}
	}
}

func FuzzPacket(f *testing.F) {
	for _, v := range packetVectors {
		f.Add(unhex(f, v.wire))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		var p, again Packet
		if p.Parse(b) != nil || len(p.FTI) > 900 { // wider fields could overflow HDR_LEN
			return
		}
		if err := again.Parse(p.Append(nil)); err != nil || !reflect.DeepEqual(p, again) {
			t.Fatalf("%+v came back as %+v, %v", p, again, err)
		}
	})
}
