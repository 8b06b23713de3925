package fec_test

import (
	"bytes"
	"errors"
	"math"
	"slices"
	"strings"
	"testing"

	"example.com/flutecast/fec"
)

func blockOTI(id fec.EncodingID, length int64, size, most int) fec.OTI {
	return fec.OTI{ID: id, TransferLength: length, SymbolLength: size, MaxBlockLength: most}
}

func raptorOTI(id fec.EncodingID, length int64, size, z, n, al int) fec.OTI {
	return fec.OTI{ID: id, TransferLength: length, SymbolLength: size, Blocks: z, SubBlocks: n, Alignment: al}
}

func TestPartition(t *testing.T) {
	for _, test := range []struct {
		oti  fec.OTI
		want []int
	}{
		{blockOTI(fec.NoCode, 0, 0, 0), nil},
		{blockOTI(fec.NoCode, 1, 1400, 64), []int{1}},
		{blockOTI(fec.ReedSolomon, 65*10, 10, 64), []int{33, 32}},
		{blockOTI(fec.SmallBlock, 101, 10, 4), []int{4, 4, 3}},
		{blockOTI(fec.NoCode, 300*300*16, 16, 300), slices.Repeat([]int{300}, 300)},
		{raptorOTI(fec.RaptorQ, 41*8, 8, 4, 1, 4), []int{11, 10, 10, 10}},
	} {
		p := test.oti.Partition()
		if err := test.oti.Validate(); err != nil || p.Blocks() != len(test.want) {
			t.Fatalf("%+v: %d blocks, %v", test.oti, p.Blocks(), err)
		}
		var symbol int64
		for sbn, k := range test.want {
			if p.K(sbn) != k || p.First(sbn) != symbol {
				t.Fatalf("%+v: block %d has %d symbols from %d", test.oti, sbn, p.K(sbn), p.First(sbn))
			}
			for esi := range k {
				if gotSBN, gotESI := p.Locate(symbol); gotSBN != sbn || gotESI != esi {
					t.Fatalf("%+v: symbol %d is at %d, %d", test.oti, symbol, gotSBN, gotESI)
				}
				symbol++
			}
		}
		if end, _ := p.Locate(symbol); p.Symbols() != symbol || end != p.Blocks() || p.K(end) != 0 || p.K(-1) != 0 {
			t.Errorf("%+v: wrong end", test.oti)
		}
	}
}

func TestValidate(t *testing.T) {
	for _, test := range []struct {
		oti  fec.OTI
		want string // in the error
	}{
		{blockOTI(fec.NoCode, 1<<32, 1, 1<<16), ""},
		{blockOTI(fec.NoCode, 1<<32+1, 1, 1<<16), "65537 source blocks"},
		{blockOTI(fec.NoCode, 100, 1, math.MaxInt), ""},
		{blockOTI(fec.NoCode, 1<<47, 1, math.MaxInt), "symbols in a block"},
		{blockOTI(fec.NoCode, -1, 1, 1), "transfer length"},
		{blockOTI(fec.SmallBlock, 1<<48, 1400, 200), "transfer length"},
		{blockOTI(fec.NoCode, 1, 0, 1), "symbol length 0"},
		{blockOTI(fec.NoCode, 1, 1<<16, 1), "symbol length 65536"},
		{blockOTI(fec.ReedSolomon, 1, 1, 0), "block length 0"},
		{blockOTI(fec.ReedSolomon, 255<<24, 1, 255), ""},
		{blockOTI(fec.ReedSolomon, 255<<24+1, 1, 255), "source blocks"},
		{blockOTI(fec.SmallBlock, 256, 1, 1000), "256 source symbols"},
		{fec.OTI{ID: fec.RaptorQ}, ""},
		{raptorOTI(fec.Raptor, 1, 4, 1, 1, 4), ""},
		{raptorOTI(fec.Raptor, 8192*4+1, 4, 1, 1, 4), "8193 source symbols"},
		{raptorOTI(fec.Raptor, 9999, 1024, 1, 256, 4), "sub-blocks 256"},
		{raptorOTI(fec.RaptorQ, 942574504275, 65535, 255, 1, 1), ""},
		{raptorOTI(fec.RaptorQ, 942574504276, 65535, 255, 1, 1), "56404 source symbols"},
		{raptorOTI(fec.RaptorQ, 9999, 4, 256, 1, 4), "256 source blocks"},
		{raptorOTI(fec.RaptorQ, 8, 4, 3, 1, 4), "only 2 symbols"},
		{raptorOTI(fec.RaptorQ, 8, 4, 0, 1, 4), "blocks 0"},
		{raptorOTI(fec.RaptorQ, 8, 4, 1, 2, 4), "sub-blocks 2"},
		{raptorOTI(fec.RaptorQ, 8, 4, 1, 1, 0), "alignment 0"},
		{raptorOTI(fec.RaptorQ, 8, 6, 1, 1, 4), "multiple"},
	} {
		err := test.oti.Validate()
		if (err == nil) != (test.want == "") || err != nil && !strings.Contains(err.Error(), test.want) {
			t.Errorf("%+v: got %v, want %q", test.oti, err, test.want)
		}
	}
	for id, name := range map[fec.EncodingID]string{2: "GF(2^m)", 4: "LDPC-Triangle", 200: "200"} {
		if err := (fec.OTI{ID: id}).Validate(); !errors.Is(err, fec.ErrUnsupported) || !strings.Contains(err.Error(), name) {
			t.Errorf("ID %d: %v", id, err)
		}
	}
}

func TestSubBlocks(t *testing.T) {
	// Three symbols of 6 bytes, from sub-symbols of 4 and of 2.
	oti := raptorOTI(fec.Raptor, 17, 6, 1, 2, 2)
	const file, want = "aaaabbbbccccAABBC", "aaaaAAbbbbBBccccC\x00"
	symbols := bytes.Repeat([]byte("?"), len(want))
	if oti.ToSymbols(symbols, []byte(file)); string(symbols) != want {
		t.Errorf("symbol order %q, want %q", symbols, want)
	}
}

func TestNames(t *testing.T) {
	for code := range fec.CodeRaptorQ + 1 {
		if got, err := fec.ParseCode(" " + strings.ToUpper(code.String())); got != code || err != nil {
			t.Errorf("%v parses as %v, %v", code, got, err)
		}
	}
	for _, dialect := range []fec.Dialect{fec.Rizzo, fec.Sequential, fec.RFC} {
		if got, err := fec.ParseDialect(dialect.String()); got != dialect || err != nil {
			t.Errorf("%v parses as %v, %v", dialect, got, err)
		}
	}
	if _, err := fec.ParseCode("ldpc"); err == nil || !strings.Contains(err.Error(), "raptorq") {
		t.Errorf("an unknown code gives %v, not the choices", err)
	}
	if _, err := fec.ParseDialect("unknown"); err == nil {
		t.Error("unknown is a dialect")
	}
}

// FuzzOTI checks that whatever passes Validate can be laid out.
func FuzzOTI(f *testing.F) {
	f.Add(uint8(0), int64(1)<<47, 1, 1, 0, 0)
	f.Add(uint8(5), int64(100000), 100, 200, 0, 0)
	f.Add(uint8(1), int64(9999), 100, 3, 7, 4)
	f.Add(uint8(6), int64(5), 30, 1, 30, 1)
	f.Fuzz(func(t *testing.T, id uint8, length int64, size, blocks, n, al int) {
		oti := raptorOTI(fec.EncodingID(id), length, size, blocks, n, al)
		oti.MaxBlockLength = blocks
		p := oti.Partition()
		if oti.Validate() != nil || length == 0 {
			return
		}
		last := p.Blocks() - 1
		k := p.K(last)
		if sbn, esi := p.Locate(p.Symbols() - 1); sbn != last || esi != k-1 || p.K(0) > oti.MaxESI()+1 {
			t.Fatalf("the last symbol is at %d, %d", sbn, esi)
		}
		if k*size > 1<<16 {
			return
		}
		file := randomBytes(seeded(1), k*size)
		symbols, back := make([]byte, len(file)), make([]byte, length-p.First(last)*int64(size))
		oti.ToSymbols(symbols, file)
		oti.FromSymbols(back, symbols)
		var gathered []byte
		for esi := range k {
			for offset, n := range oti.Slices(k, esi) {
				gathered = append(gathered, file[offset:][:n]...)
			}
		}
		if !bytes.HasPrefix(file, back) || !bytes.Equal(gathered, symbols) {
			t.Fatal("ToSymbols, FromSymbols and Slices disagree")
		}
	})
}
