package main

import (
	"fmt"
	"io"

	"example.com/flutecast/fec"
	"example.com/flutecast/internal/units"
)

// headerBytes are those of Ethernet, IPv4, UDP and ALC.
const headerBytes = 58

// plans prints the wire bytes for each file byte that deliver one file with a
// probability of 99.9%.
func plans(w io.Writer) error {
	fmt.Fprintln(w, "size\tloss\tnone\trs\traptor\traptorq\tauto")
	for _, size := range []int64{100 << 10, 1 << 20, 16 << 20, 256 << 20, 4 << 30} {
		for _, loss := range []float64{0.001, 0.01, 0.02, 0.05, 0.2} {
			fmt.Fprintf(w, "%s\t%g%%", units.FormatSize(size), 100*loss)
			for _, code := range []fec.Code{fec.CodeNone, fec.CodeRS, fec.CodeRaptor, fec.CodeRaptorQ, fec.CodeAuto} {
				plans, err := fec.Policy{Code: code, ExpectLoss: loss}.Plan([]int64{size}, 0.001)
				if err != nil {
					return err
				}
				if code == fec.CodeAuto {
					fmt.Fprintf(w, "\t%v\n", plans[0].OTI.ID)
				} else {
					fmt.Fprintf(w, "\t%.4f", wireShare(plans[0]))
				}
			}
		}
	}
	return nil
}

func wireShare(p fec.Plan) float64 {
	blocks := p.OTI.Partition()
	packets := int64(p.Copies) * (blocks.Symbols() + int64(blocks.Blocks()*p.Repair))
	return float64(packets) * float64(p.OTI.SymbolLength+headerBytes) / float64(p.OTI.TransferLength)
}
