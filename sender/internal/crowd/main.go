// Crowd simulates one file reaching thousands of lossy receivers, and shows what
// their repair costs the server.
//
// The packets, FDTs, back-off, gathering and unicast answers are the product's own
// code, on a virtual clock. Receivers count symbols in place of decoding them, and
// HTTP takes no time.
package main

import (
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"example.com/flutecast/internal/units"
)

func main() {
	log.SetFlags(0)
	size, rate, loss := units.Size(4<<20), units.Rate(100e6), units.Share(0.05)
	weak, weakLoss := units.Share(0), units.Share(0.3)
	receivers := flag.Int("receivers", 10000, "number of receivers")
	backoffs := flag.String("backoff", "1s,5s,20s", "back-off windows to compare")
	seed := flag.Uint64("seed", 1, "seed of the losses and back-offs")
	flag.Var(&size, "size", "of the file")
	flag.Var(&rate, "rate", "of the session")
	flag.Var(&loss, "loss", "independent packet loss")
	flag.Var(&weak, "weak", "share of receivers that have -weak-loss instead")
	flag.Var(&weakLoss, "weak-loss", "their loss")
	flag.Parse()
	if *receivers < 1 || size < 1 || rate < 1 || flag.NArg() > 0 {
		log.Fatal("crowd: receivers, size and rate must be above 0, and there are no arguments")
	}
	s := scenario{
		receivers: *receivers, size: int64(size), rate: int64(rate), seed: *seed,
		loss: float64(loss), weak: float64(weak), weakLoss: float64(weakLoss),
	}
	if err := compare(os.Stdout, s, strings.Split(*backoffs, ",")); err != nil {
		log.Fatal("crowd: ", err)
	}
}

func compare(w io.Writer, s scenario, backoffs []string) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprintln(table, "repair\tback-off\tneeds\tfetches\treports\tcatalog\tpeak/s\theld open\tmulticast\tunicast\tper file byte\tall done\t")
	for _, text := range backoffs {
		var err error
		if s.backoff, err = units.ParseDuration(text); err != nil {
			return err
		}
		for _, mode := range []string{"unicast", "gathered"} {
			s.gather = mode == "gathered"
			r, err := simulate(s)
			if err != nil {
				return err
			}
			fmt.Fprintf(table, "%s\t%v\t%d\t%d\t%d\t%d\t%d\t%d\t%s\t%s\t%.3f\t%v\t\n", mode, s.backoff,
				r.requests[needsRequest], r.requests[fetchRequest], r.requests[reportRequest], r.requests[catalogRequest], r.peak(), r.mostHeld,
				units.FormatSize(r.multicast), units.FormatSize(r.unicast), float64(r.multicast+r.unicast)/float64(s.size), r.done.Round(10*time.Millisecond))
		}
	}
	return table.Flush()
}
