package fec_test

import (
	"bytes"
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"testing"

	"example.com/flutecast/fec"
)

func TestReedSolomonVectors(t *testing.T) {
	const block = "0102030410203040deadbeef"
	for dialect, want := range map[fec.Dialect]string{
		0: "71ca2f5e8a996ace", fec.Rizzo: "71ca2f5e8a996ace", fec.Sequential: "cf8f8dab71ca2f5e", fec.RFC: "c8a9383082ad0fd9",
	} {
		oti := fec.OTI{ID: fec.ReedSolomon, SymbolLength: 4, Dialect: dialect}
		source, _ := hex.DecodeString(block)
		repair := make([]byte, 8)
		if err := new(fec.Encoder).Encode(oti, source, 3, repair); err != nil || hex.EncodeToString(repair) != want {
			t.Errorf("%v: repair %x, %v; want %s", dialect, repair, err, want)
		}
		clear(source[:4])
		clear(source[8:])
		err := new(fec.Decoder).Decode(oti, source, []int{0, 2}, []int{4, 3}, [][]byte{repair[4:], repair[:4]})
		if err != nil || hex.EncodeToString(source) != block {
			t.Errorf("%v: decoded %x, %v", dialect, source, err)
		}
	}
}

// One Encoder and one Decoder serve all the blocks, so that stale state shows.
func TestRoundTrip(t *testing.T) {
	var e fec.Encoder
	var d fec.Decoder
	rng := seeded(1)
	for range 600 {
		id := repairSchemes[rng.IntN(len(repairSchemes))]
		oti := fec.OTI{ID: id, SymbolLength: 1 + rng.IntN(1<<rng.IntN(10)), Dialect: fec.Dialect(rng.IntN(4))}
		k := 4 + rng.IntN(1<<rng.IntN(8))
		lost := 1 + rng.IntN(min(k, 100))
		kept := lost + spareFor(id) + rng.IntN(2)*20
		b := newBlock(t, &e, oti, k, kept+3)
		r := b.receive(rng, lost, kept)
		r.repairESI, r.repair = slices.Insert(r.repairESI, 0, r.repairESI[0]), slices.Insert(r.repair, 0, r.repair[0])
		repair := bytes.Clone(b.repair)
		if err := r.decode(&d); err != nil || !bytes.Equal(r.source, b.source) || !bytes.Equal(b.repair, repair) {
			t.Fatalf("%+v, k=%d, %d lost, %d repair: wrong bytes, or %v", oti, k, lost, kept, err)
		}
		// A later call continues the same sequence of symbols.
		last := make([]byte, oti.SymbolLength)
		if err := e.Encode(oti, b.source, k+kept+2, last); err != nil || !bytes.HasSuffix(repair, last) {
			t.Fatalf("%+v, k=%d: the last repair symbol differs when made alone: %v", oti, k, err)
		}
	}
}

func TestTooFewSymbols(t *testing.T) {
	for _, id := range repairSchemes {
		b := newBlock(t, new(fec.Encoder), fec.OTI{ID: id, SymbolLength: 16}, 20, 10)
		r := b.receive(seeded(1), 5, 4)
		before := bytes.Clone(r.source)
		for range 3 { // Repeats add nothing.
			if err := r.decode(new(fec.Decoder)); !errors.Is(err, fec.ErrNeedMore) || !bytes.Equal(r.source, before) {
				t.Errorf("%v with repair %v: %v, or the block changed", id, r.repairESI, err)
			}
			r.repairESI, r.repair = append(r.repairESI, r.repairESI[0]), append(r.repair, r.repair[0])
		}
	}
}

func TestBlocksWithoutRepair(t *testing.T) {
	for _, id := range []fec.EncodingID{fec.NoCode, fec.Raptor} {
		oti, source, symbol := fec.OTI{ID: id, SymbolLength: 4}, make([]byte, 12), make([]byte, 4)
		if err := new(fec.Encoder).Encode(oti, source, 3, symbol); err == nil {
			t.Errorf("%v made repair for three symbols", id)
		}
		var d fec.Decoder
		if err := d.Decode(oti, source, []int{1}, []int{3}, [][]byte{symbol}); !errors.Is(err, fec.ErrNeedMore) {
			t.Errorf("%v with a symbol missing: %v", id, err)
		}
		if err := d.Decode(oti, source, nil, nil, nil); err != nil {
			t.Errorf("%v with nothing missing: %v", id, err)
		}
	}
}

func TestCodersNameBadArguments(t *testing.T) {
	var e fec.Encoder
	var d fec.Decoder
	oti, source, symbol := fec.OTI{ID: fec.ReedSolomon, SymbolLength: 4}, make([]byte, 16), make([]byte, 4)
	for want, err := range map[string]error{
		"LDPC-Staircase":       e.Encode(fec.OTI{ID: 3, SymbolLength: 4}, source, 4, symbol),
		"0-byte symbols":       e.Encode(fec.OTI{ID: fec.RaptorQ}, source, 4, symbol),
		"block of 15 bytes":    e.Encode(oti, source[1:], 4, symbol),
		"not 256":              e.Encode(oti, make([]byte, 1024), 256, symbol),
		"3 bytes of repair":    e.Encode(oti, source, 4, symbol[1:]),
		"from ESI 3":           e.Encode(oti, source, 3, symbol),
		"from ESI 255":         e.Encode(oti, source, 255, symbol),
		"missing ESI 1":        d.Decode(oti, source, []int{2, 1}, nil, nil),
		"missing ESI 4":        d.Decode(oti, source, []int{4}, nil, nil),
		"1 ESIs for 0":         d.Decode(oti, source, []int{1}, []int{4}, nil),
		"repair ESI 255":       d.Decode(oti, source, []int{1}, []int{255}, [][]byte{symbol}),
		"symbol 4 has 3 bytes": d.Decode(oti, source, []int{1}, []int{4}, [][]byte{symbol[1:]}),
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func TestDialects(t *testing.T) {
	all := []fec.Dialect{fec.Rizzo, fec.Sequential, fec.RFC}
	var d fec.Decoder
	for _, dialect := range all {
		b := newBlock(t, new(fec.Encoder), fec.OTI{ID: fec.SmallBlock, SymbolLength: 16, Dialect: dialect}, 10, 8)
		for _, test := range []struct {
			lost, kept int
			damaged    bool
			want       []fec.Dialect
		}{
			{2, 3, false, []fec.Dialect{dialect}}, {0, 1, false, []fec.Dialect{dialect}},
			{2, 2, false, all}, {2, 1, false, all}, {2, 8, true, nil},
		} {
			r := b.receive(seeded(1), test.lost, test.kept)
			if test.damaged {
				r.repair[test.kept-1] = make([]byte, 16)
			}
			r.oti.Dialect = 0
			if got := d.Dialects(r.oti, r.source, r.missing, r.repairESI, r.repair); !slices.Equal(got, test.want) {
				t.Errorf("%v, %+v: got %v", dialect, test, got)
			}
		}
	}
}

// A decoder that remembered each pattern of losses would grow for ever.
func TestWarmCodersDoNotAllocate(t *testing.T) {
	for _, id := range repairSchemes {
		var e fec.Encoder
		var d fec.Decoder
		oti, rng := fec.OTI{ID: id, SymbolLength: 64}, seeded(1)
		blocks := []block{newBlock(t, &e, oti, 64, 50), newBlock(t, &e, oti, 63, 50)}
		var receptions []reception
		for i := range 500 {
			receptions = append(receptions, blocks[i%2].receive(rng, 8, 8+spareFor(id)))
		}
		next := 0
		allocations := testing.AllocsPerRun(len(receptions)-1, func() {
			b := blocks[next%2]
			if err := errors.Join(e.Encode(oti, b.source, b.k, b.repair), receptions[next].decode(&d)); err != nil {
				t.Fatal(err)
			}
			next++
		})
		if allocations != 0 {
			t.Errorf("%v: %v allocations a block", id, allocations)
		}
	}
}

// FuzzCoders picks a block, and symbols of it by any ESIs.
func FuzzCoders(f *testing.F) {
	for _, id := range []uint8{0, 1, 2, 5, 6, 129} {
		f.Add(id, uint16(10), uint8(3), 10, []byte{0, 3, 4})
		f.Add(id, uint16(2), uint8(70), 65500, []byte{1})
	}
	var e fec.Encoder
	var d fec.Decoder
	f.Fuzz(func(t *testing.T, id uint8, k uint16, size uint8, firstESI int, picks []byte) {
		oti := fec.OTI{ID: fec.EncodingID(id), SymbolLength: int(size)}
		source, repair := randomBytes(seeded(1), int(k%600)*int(size)), make([]byte, 32*int(size))
		encoded := e.Encode(oti, source, firstESI, repair) == nil
		r := reception{oti: oti, source: bytes.Clone(source)}
		for _, pick := range picks {
			i := int(pick % 32)
			r.repairESI, r.repair = append(r.repairESI, firstESI+i), append(r.repair, repair[i*int(size):][:size])
			if esi := int(pick); pick%3 != 2 && esi < int(k%600) && !slices.Contains(r.missing, esi) {
				r.missing = append(r.missing, esi)
				clear(r.source[esi*int(size):][:size])
			}
		}
		slices.Sort(r.missing)
		if err := r.decode(&d); err == nil && encoded && !bytes.Equal(r.source, source) {
			t.Fatal("decoded wrong bytes")
		}
		d.Dialects(oti, r.source, r.missing, r.repairESI, r.repair)
	})
}
