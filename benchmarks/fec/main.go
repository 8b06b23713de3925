// Command fec measures the FEC codes on one core.
//
//	go run ./benchmarks/fec speed    beside the raptorq crate and klauspost/reedsolomon
//	go run ./benchmarks/fec curves   how often K symbols and a few more fail to decode
//	go run ./benchmarks/fec plans    what each code puts on the wire
//
// The first needs interop/install to have run.
package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"os"
	"runtime"
	"text/tabwriter"
)

func main() {
	rounds := flag.Int("rounds", 5, "speed: times to measure each contestant, in turn")
	trials := flag.Int("trials", 100_000, "curves: trials for each row, up to K=101; fewer above")
	k := flag.Int("k", 0, "curves: one block size in place of the usual ones")
	flag.Parse()
	measure := map[string]func(io.Writer) error{
		"speed":  func(w io.Writer) error { return speed(context.Background(), w, *rounds) },
		"curves": func(w io.Writer) error { return curves(w, *trials, *k) },
		"plans":  plans,
	}[flag.Arg(0)]
	if measure == nil || flag.NArg() != 1 || *rounds < 1 || *trials < 1 || *k < 0 {
		fmt.Fprintln(os.Stderr, "usage: fec [-rounds N] [-trials N] [-k K] speed|curves|plans")
		os.Exit(2)
	}
	runtime.GOMAXPROCS(1)
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	err := measure(table)
	if err == nil {
		err = table.Flush()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "fec:", err)
		os.Exit(1)
	}
}
