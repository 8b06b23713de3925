package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"example.com/flutecast/cmd/flutecast/internal/demo"
	"example.com/flutecast/internal/textenc"
	"example.com/flutecast/internal/units"
)

func newDemoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "demo [FILE...]",
		Short: "Show the whole system at work, on this machine alone",
		Long: `Show the whole system at work. Nothing leaves this machine.

The demo starts a server, multicasts the files to receivers that each lose different packets,
and sends the first file to an MCData group with one member out of coverage. It then compares
every copy with its original. Without a FILE, the program sends itself.`,
		Example: `# See it work.
flutecast demo
# Send your own file to eight receivers that lose a fifth of the packets.
flutecast demo video.mp4 --receivers 8 --loss 20%`,
	}
	var c demo.Config
	loss := units.Share(0.05)
	cmd.Flags().IntVar(&c.Receivers, "receivers", 4, "start `N` receivers")
	cmd.Flags().Var(&loss, "loss", "the share of packets that each receiver loses")
	cmd.Flags().StringVar(&c.Out, "out", "", "keep the copies in this `DIR`, a folder for each receiver")
	asJSON := cmd.Flags().Bool("json", false, "print a JSON line for each copy")
	cmd.RunE = func(cmd *cobra.Command, files []string) error {
		if c.Receivers < 1 || c.Receivers > demo.MaxReceivers {
			return usagef("--receivers must be from 1 to %d", demo.MaxReceivers)
		}
		if loss > 1 {
			return usagef("--loss must be at most 100%%")
		}
		if len(files) == 0 {
			self, err := os.Executable()
			if err != nil {
				return fmt.Errorf("name a file to send: %w", err)
			}
			files = []string{self}
		}
		if verbose, _ := cmd.Flags().GetBool("verbose"); verbose {
			c.Logger = newLogger(cmd)
		}
		story, show := cmd.OutOrStdout(), printCopies
		if *asJSON {
			story, show = cmd.ErrOrStderr(), encodeCopies
		}
		c.Files, c.Loss = files, float64(loss)
		c.Say = func(text string) { fmt.Fprintln(story, textenc.Printable(text)) }
		c.Show = func(copies []demo.Copy) { show(cmd.OutOrStdout(), copies) }
		return demo.Run(cmd.Context(), c)
	}
	return cmd
}

func encodeCopies(w io.Writer, copies []demo.Copy) {
	for _, c := range copies {
		_ = json.NewEncoder(w).Encode(c)
	}
}

func printCopies(w io.Writer, copies []demo.Copy) {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprint(table, "\n\tRECEIVER\tFILE\tVIA\tLOSS\tFEC RECOVERED\tUNICAST REPAIR\tGOODPUT\tSHA-256\n")
	for _, c := range copies {
		goodput := "-"
		if c.Seconds > 0 && c.Size > 0 && c.Verified {
			goodput = units.FormatRate(max(int64(float64(8*c.Size)/c.Seconds), 1))
		}
		verdict := cmp.Or(when(c.Verified, fmt.Sprintf("%.16s verified", c.SHA256)), "WRONG: "+c.Error)
		fmt.Fprintf(table, "\t%s\t%s\t%s\t%.1f%%\t%d symbols\t%s\t%s\t%s\n", c.Receiver, textenc.Printable(c.Name), c.Via,
			100*c.Loss, c.RecoveredSymbols, units.FormatSize(c.RepairedBytes), goodput, textenc.Printable(verdict))
	}
	_ = table.Flush()
}
