package main

import (
	"fmt"
	"io"
	"math/rand/v2"

	"example.com/flutecast/fec"
)

var curveSpares = []int{0, 1, 2, 4, 8, 12, 16, 20, 24}

// curves counts the trials in which K+n symbols did not decode. A trial loses
// symbols independently, and at least one source symbol.
func curves(w io.Writer, trials, onlyK int) error {
	sizes := []int{4, 10, 26, 101, 1002}
	if onlyK != 0 {
		sizes = []int{onlyK}
	}
	fmt.Fprint(w, "code\tK\tloss\ttrials")
	for _, spare := range curveSpares {
		fmt.Fprintf(w, "\tK+%d", spare)
	}
	fmt.Fprintln(w)
	for _, id := range []fec.EncodingID{fec.RaptorQ, fec.Raptor} {
		for _, k := range sizes {
			for _, loss := range []float64{0.05, 0.5} {
				n := max(1, trials*101/max(k, 101)) // Fewer at large K, to take the same time.
				failures, err := curve(id, k, loss, n)
				if err != nil {
					return err
				}
				fmt.Fprintf(w, "%v\t%d\t%g%%\t%d", id, k, 100*loss, n)
				for _, count := range failures {
					fmt.Fprintf(w, "\t%d", count)
				}
				fmt.Fprintln(w)
			}
		}
	}
	return nil
}

func curve(id fec.EncodingID, k int, loss float64, trials int) ([]int, error) {
	b, err := newBlock(fec.OTI{ID: id, SymbolLength: 32}, k, 2*k+300)
	if err != nil {
		return nil, err
	}
	rng, failures := rand.New(rand.NewPCG(uint64(k), 0)), make([]int, len(curveSpares))
	for trials > 0 {
		needed, err := b.receive(func(int) bool { return rng.Float64() < loss })
		if err != nil {
			return nil, err
		}
		if len(b.missing) == 0 {
			continue
		}
		trials--
		for i, spare := range curveSpares {
			if needed > spare {
				failures[i]++
			}
		}
	}
	return failures, nil
}
