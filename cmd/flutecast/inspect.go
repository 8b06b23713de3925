package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"example.com/flutecast/cmd/flutecast/internal/inspect"
	"example.com/flutecast/fec"
	"example.com/flutecast/internal/textenc"
	"example.com/flutecast/internal/units"
	"example.com/flutecast/receiver"
)

type inspectOptions struct {
	receiver          receiver.Config
	dialect           string
	countOnly, asJSON bool
}

func newInspectCommand() *cobra.Command {
	var o inspectOptions
	cmd := &cobra.Command{
		Use:   "inspect CAPTURE",
		Short: "Explain the transfers in a packet capture, and what went wrong",
		Long: `List the FLUTE sessions, files, codes and loss in a pcap or pcapng file, or in standard input if
CAPTURE is "-". The files are rebuilt in a temporary folder, and for each that fails you are
told why. A capture that can be read gives exit status 0, whatever it holds.`,
		Example: `# See what a capture holds.
flutecast inspect session.pcap
# List only the files that failed.
flutecast inspect --json session.pcap | jq '.sessions[].files[] | select(.reason)'`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd, args[0]) },
	}
	flags := cmd.Flags()
	flags.BoolVar(&o.asJSON, "json", false, "print one line of JSON")
	flags.BoolVar(&o.countOnly, "no-verify", false, "only count symbols: write nothing and check no digest")
	flags.StringVar(&o.dialect, "rs-dialect", "", "the `name` of the Reed-Solomon dialect, for senders that give none: rizzo, sequential or rfc (default detected)")
	flags.StringVar(&o.receiver.Key, "key", "", "decrypt with this group.key `file` (or $"+envGroupKey+")")
	flags.StringVar(&o.receiver.Trust, "trust", "", "check the signatures against this sign.pub `file`")
	for _, name := range []string{"key", "trust", "rs-dialect"} {
		cmd.MarkFlagsMutuallyExclusive("no-verify", name)
	}
	return cmd
}

func (o *inspectOptions) run(cmd *cobra.Command, name string) (err error) {
	if o.dialect != "" {
		if o.receiver.Dialect, err = fec.ParseDialect(o.dialect); err != nil {
			return usagef("--rs-dialect: %w", err)
		}
	}
	o.receiver.Key = cmp.Or(o.receiver.Key, os.Getenv(envGroupKey))
	input := cmd.InOrStdin()
	if name != "-" {
		f, err := os.Open(name)
		if err != nil {
			return err
		}
		defer f.Close()
		input = f
	}
	var report *inspect.Report
	if o.countOnly {
		report, err = inspect.Scan(cmd.Context(), input)
	} else {
		report, err = inspect.Verify(cmd.Context(), input, o.receiver)
	}
	switch {
	case err != nil:
		return fmt.Errorf("inspecting %s: %w", name, err)
	case o.asJSON:
		return json.NewEncoder(cmd.OutOrStdout()).Encode(report)
	}
	return printInspection(cmd.OutOrStdout(), report)
}

func printInspection(w io.Writer, report *inspect.Report) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	files, whole := 0, 0
	for _, s := range report.Sessions {
		printInspectedSession(table, s)
		for _, f := range s.Files {
			if files++; f.Rebuilds() {
				whole++
			} else {
				fmt.Fprintf(table, "  TOI %d cannot be rebuilt: %s\n", f.TOI, textenc.Printable(f.Reason))
			}
		}
		fmt.Fprintln(table)
	}
	for _, warning := range report.Warnings {
		fmt.Fprintln(table, "Warning:", textenc.Printable(warning))
	}
	fmt.Fprintf(table, "Frames: %d, of which %d are unrelated or malformed. Sessions: %d. Files: %d, of which %d can be rebuilt.\n",
		report.Capture.Frames, uint64(report.Capture.Unrelated)+report.Stray, len(report.Sessions), files, whole)
	return table.Flush()
}

func printInspectedSession(table io.Writer, s *inspect.Session) {
	version := "no FDT of its own"
	if s.Version != 0 {
		version = fmt.Sprint("FLUTE v", s.Version)
	} else if s.ROUTE {
		version = "ROUTE, not FLUTE"
	}
	fmt.Fprintf(table, "%v -> %v, TSI %d: %s, %d packets, %s in %v\n", s.Source, s.Group, s.TSI, version,
		s.Packets, units.FormatSize(s.Bytes), s.Last.Sub(s.First).Round(time.Millisecond))
	if s.RepairURL != "" {
		fmt.Fprintln(table, "  Repair:", textenc.Printable(s.RepairURL))
	}
	if s.FDTError != "" {
		fmt.Fprintln(table, "  Unusable FDT:", textenc.Printable(s.FDTError))
	}
	if len(s.Files) > 0 {
		fmt.Fprintln(table, "  TOI\tSTATUS\tSIZE\tCODE\tSOURCE\tREPAIR\tLOSS\tLOCATION")
	}
	for _, f := range s.Files {
		size, symbols := "?", "?\t?\t?"
		if f.Size >= 0 {
			size = units.FormatSize(f.Size)
		}
		if f.Code != "" {
			symbols = fmt.Sprintf("%d/%d\t%d\t%.1f%%", f.SourceSeen, f.Symbols, f.RepairSeen, 100*f.Loss)
		}
		fmt.Fprintf(table, "  %d\t%s\t%s\t%s\t%s\t%s\n", f.TOI, f.Status, size, cmp.Or(f.Code, "?"), symbols, textenc.Printable(cmp.Or(f.Location, "?")))
	}
}
