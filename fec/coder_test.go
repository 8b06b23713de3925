package fec_test

import (
	"encoding/hex"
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
