package fec_test

import (
	"fmt"
	"log"

	"example.com/flutecast/fec"
)

func Example() {
	message := []byte("Any k symbols rebuild the block.")
	oti := fec.OTI{ID: fec.ReedSolomon, TransferLength: int64(len(message)), SymbolLength: 8, MaxBlockLength: 200}
	k := oti.Partition().K(0)

	block, repair := make([]byte, k*8), make([]byte, 2*8)
	oti.ToSymbols(block, message)
	var encoder fec.Encoder
	if err := encoder.Encode(oti, block, k, repair); err != nil {
		log.Fatal(err)
	}

	clear(block[8:24]) // Symbols 1 and 2 are lost.
	var decoder fec.Decoder
	if err := decoder.Decode(oti, block, []int{1, 2}, []int{k, k + 1}, [][]byte{repair[:8], repair[8:]}); err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s\n", block[:oti.TransferLength])
	// Output: Any k symbols rebuild the block.
}

func ExamplePolicy_Plan() {
	plans, err := fec.Policy{ExpectLoss: 0.05}.Plan([]int64{2000, 256 << 20}, 0.001)
	if err != nil {
		log.Fatal(err)
	}
	for _, plan := range plans {
		blocks := plan.OTI.Partition()
		fmt.Printf("%v: %d x (%d + %d) symbols of %d bytes\n",
			plan.OTI.ID, blocks.Blocks(), blocks.K(0), plan.Repair, plan.OTI.SymbolLength)
	}
	// Output:
	// Reed-Solomon: 1 x (2 + 5) symbols of 1000 bytes
	// RaptorQ: 33 x (5778 + 393) symbols of 1408 bytes
}
