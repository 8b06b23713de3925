package fec_test

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"example.com/flutecast/fec"
)

var repairSchemes = []fec.EncodingID{fec.ReedSolomon, fec.SmallBlock, fec.Raptor, fec.RaptorQ}

func seeded(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 0)) }

func randomBytes(rng *rand.Rand, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(rng.Uint32()), byte(rng.Uint32())}).Read(b)
	return b
}

// block is a source block with repair symbols from ESI k on.
type block struct {
	oti            fec.OTI
	k              int
	source, repair []byte
}

func newBlock(tb testing.TB, e *fec.Encoder, oti fec.OTI, k, repair int) block {
	tb.Helper()
	size := oti.SymbolLength
	b := block{oti, k, randomBytes(seeded(uint64(k)), k*size), make([]byte, repair*size)}
	if err := e.Encode(oti, b.source, k, b.repair); err != nil {
		tb.Fatalf("%v, k=%d: %v", oti.ID, k, err)
	}
	return b
}

// reception is what is left of a block: the arguments of Decode.
type reception struct {
	oti                fec.OTI
	source             []byte
	missing, repairESI []int
	repair             [][]byte
}

// receive loses some source symbols and keeps some repair symbols, both at random.
func (b block) receive(rng *rand.Rand, lost, kept int) reception {
	size := b.oti.SymbolLength
	r := reception{oti: b.oti, source: bytes.Clone(b.source), missing: rng.Perm(b.k)[:lost]}
	slices.Sort(r.missing)
	for _, esi := range r.missing {
		for i := range size {
			r.source[esi*size+i] ^= 0xa5
		}
	}
	for _, i := range rng.Perm(len(b.repair) / size)[:kept] {
		r.repairESI, r.repair = append(r.repairESI, b.k+i), append(r.repair, b.repair[i*size:][:size])
	}
	return r
}

func (r reception) decode(d *fec.Decoder) error {
	return d.Decode(r.oti, r.source, r.missing, r.repairESI, r.repair)
}

// spareFor is how many symbols beyond k make a failure too rare to meet.
func spareFor(id fec.EncodingID) int {
	return map[fec.EncodingID]int{fec.Raptor: 30, fec.RaptorQ: 3}[id]
}
