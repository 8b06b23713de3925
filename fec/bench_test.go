package fec_test

import (
	"bytes"
	"fmt"
	"testing"

	"example.com/flutecast/fec"
)

// eachBlockSize runs a benchmark on blocks with 10% repair.
func eachBlockSize(b *testing.B, run func(*testing.B, block)) {
	for _, c := range []struct {
		id fec.EncodingID
		k  int
	}{
		{fec.ReedSolomon, 200}, {fec.Raptor, 1000}, {fec.Raptor, 8192},
		{fec.RaptorQ, 200}, {fec.RaptorQ, 1000}, {fec.RaptorQ, 5957}, {fec.RaptorQ, 8192}, {fec.RaptorQ, 10000}, {fec.RaptorQ, 56403},
	} {
		b.Run(fmt.Sprintf("%v/K=%d", c.id, c.k), func(b *testing.B) {
			blk := newBlock(b, new(fec.Encoder), fec.OTI{ID: c.id, SymbolLength: fec.DefaultSymbolLength}, c.k, c.k/10)
			b.SetBytes(int64(len(blk.source)))
			b.ReportAllocs()
			run(b, blk)
		})
	}
}

func BenchmarkEncode(b *testing.B) {
	eachBlockSize(b, func(b *testing.B, blk block) {
		var e fec.Encoder
		newBlock(b, &e, blk.oti, blk.k, 1)
		for b.Loop() {
			if err := e.Encode(blk.oti, blk.source, blk.k, blk.repair); err != nil {
				b.Fatal(err)
			}
		}
	})
}

// BenchmarkDecode loses 5% of the source symbols, and uses the fewest repair
// symbols that will do, as a receiver does.
func BenchmarkDecode(b *testing.B) {
	eachBlockSize(b, func(b *testing.B, blk block) {
		var d fec.Decoder
		var receptions [4]reception
		for i := range receptions {
			for kept := blk.k / 20; receptions[i].source == nil || receptions[i].decode(&d) != nil; kept++ {
				receptions[i] = blk.receive(seeded(uint64(i)), blk.k/20, kept)
			}
		}
		for i := 0; b.Loop(); i++ {
			if err := receptions[i%len(receptions)].decode(&d); err != nil {
				b.Fatal(err)
			}
		}
		if !bytes.Equal(receptions[0].source, blk.source) {
			b.Fatal("wrong bytes")
		}
	})
}

func BenchmarkSubBlocks(b *testing.B) {
	plans, err := fec.Policy{Code: fec.CodeRaptor, MBMS: true}.Plan([]int64{4000 * fec.DefaultSymbolLength}, 0.001)
	if err != nil {
		b.Fatal(err)
	}
	oti := plans[0].OTI
	file, symbols := randomBytes(seeded(1), int(oti.TransferLength)), make([]byte, oti.TransferLength)
	b.SetBytes(oti.TransferLength)
	for b.Loop() {
		oti.ToSymbols(symbols, file)
	}
}

func BenchmarkPlan(b *testing.B) {
	rng, lengths := seeded(1), make([]int64, 100_000)
	for i := range lengths {
		lengths[i] = rng.Int64N(1 << rng.IntN(28))
	}
	for b.Loop() {
		if _, err := (fec.Policy{ExpectLoss: 0.05}).Plan(lengths, 0.001); err != nil {
			b.Fatal(err)
		}
	}
}

// A server plans each file as it arrives.
func BenchmarkPlanOneFile(b *testing.B) {
	for _, code := range []fec.Code{fec.CodeAuto, fec.CodeRS, fec.CodeRaptor, fec.CodeRaptorQ} {
		b.Run(code.String(), func(b *testing.B) {
			for b.Loop() {
				if _, err := (fec.Policy{Code: code, ExpectLoss: 0.05}).Plan([]int64{10_000}, 1e-7); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
