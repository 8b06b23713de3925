package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"example.com/flutecast/benchmarks"
	"example.com/flutecast/cmd/flutecast/internal/progress"
	"example.com/flutecast/cmd/flutecast/internal/terminal"
	"example.com/flutecast/internal/units"
)

// listFlag is a flag that takes values separated by commas, or given again.
type listFlag[T any] struct {
	values *[]T
	parse  func(string) (T, error)
}

func (l listFlag[T]) Set(text string) error {
	for item := range strings.SplitSeq(text, ",") {
		v, err := l.parse(strings.TrimSpace(item))
		if err != nil {
			return err
		}
		*l.values = append(*l.values, v)
	}
	return nil
}

func (listFlag[T]) String() string { return "" }
func (listFlag[T]) Type() string   { return "list" }

func parseCount(text string) (int, error) {
	n, err := strconv.Atoi(text)
	if err != nil {
		return 0, fmt.Errorf("%q is not a whole number", text)
	}
	return n, nil
}

type benchOptions struct {
	sweep  benchmarks.Sweep
	axes   benchmarks.Axes
	asJSON bool
	html   string
}

func newBenchCommand() *cobra.Command {
	o := benchOptions{sweep: benchmarks.Sweep{Size: 64 << 20, RunTime: time.Second / 4}}
	cmd := &cobra.Command{
		Use:   "bench",
		Short: "Measure the speed of this machine, or of a network",
		Long: `Measure how fast this machine sends and receives a file under a range of conditions, and verify
every copy. Nothing leaves this machine.

Without a list, bench varies one condition at a time. With lists, it runs every combination of
their values. The cases take turns, and each run repeats a transfer that takes under a quarter of a
second.`,
		Example: `# Take the standard tour, which lasts about half a minute, and write a page with charts.
flutecast bench --html bench.html
# Take longer, for steadier figures.
flutecast bench --runs 9 --size 256MiB
# Compare two codes under two kinds of loss.
flutecast bench --fec rs,raptorq --loss 1%,5% --burst 1,20 --receivers 4`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return o.run(cmd) },
	}
	f := cmd.Flags()
	f.Var(listFlag[string]{&o.axes.Codes, func(s string) (string, error) { return strings.ToLower(s), nil }}, "fec", "codes: auto, none, rs, rs129, raptor, raptorq")
	f.Var(listFlag[int]{&o.axes.SymbolSizes, parseCount}, "symbol-size", "symbol sizes in bytes")
	f.Var(listFlag[int64]{&o.axes.Rates, units.ParseRate}, "rate", "rates, such as 1G,max")
	f.Var(listFlag[int]{&o.axes.Receivers, parseCount}, "receivers", "numbers of receivers")
	f.Var(listFlag[float64]{&o.axes.Losses, units.ParseShare}, "loss", "shares of packets that each receiver loses, such as 0%,5%")
	f.Var(listFlag[int]{&o.axes.Bursts, parseCount}, "burst", "mean numbers of packets lost in a row; 1 is independent loss")
	f.IntVar(&o.sweep.Runs, "runs", 3, "measure each case `N` times, and show the median and the range")
	f.Var((*units.Size)(&o.sweep.Size), "size", "size of the file")
	f.Uint64Var(&o.sweep.Seed, "seed", 1, "seed of the file's content and of the loss")
	f.StringVar(&o.sweep.Dir, "dir", "", "`folder` for the files (default memory, where there is room)")
	f.BoolVar(&o.sweep.OneWay, "one-way", false, "rely on FEC alone: receivers cannot ask for repair")
	f.BoolVar(&o.sweep.NoOffload, "no-offload", false, "do without UDP offload in the kernel")
	f.BoolVar(&o.asJSON, "json", false, "print JSON, a line for each case")
	f.StringVar(&o.html, "html", "", "also write a page with charts to this `file`")
	cmd.AddCommand(newBenchSendCommand(), newBenchRecvCommand(), &cobra.Command{
		Use: "worker", Hidden: true, Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return benchmarks.Work(cmd.Context(), cmd.InOrStdin(), cmd.OutOrStdout())
		},
	})
	return cmd
}

func (o *benchOptions) run(cmd *cobra.Command) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	o.sweep.Cases, o.sweep.Worker = o.axes.Cases(), []string{self, "bench", "worker"}
	if len(o.axes.Bursts) > 0 && len(o.axes.Losses) == 0 {
		return usagef("--burst needs --loss")
	}
	if o.sweep.Runs < 1 {
		return usagef("--runs must be at least 1")
	}
	if err := o.sweep.Validate(); err != nil {
		return usagef("%w", err)
	}
	if o.html != "" { // find out now, not after the sweep, and keep an earlier page until then
		page, err := os.OpenFile(o.html, os.O_WRONLY|os.O_CREATE, 0o644)
		if err != nil {
			return err
		}
		page.Close()
	}
	done, failed := 0, 0
	o.sweep.OnResult = func(r benchmarks.Result) {
		outcome := fmt.Sprintf("%.0f MB/s", r.Goodput)
		if done++; r.Failure != "" {
			failed, outcome = failed+1, "failed"
		}
		if screenOf(cmd) == nil {
			fmt.Fprintf(cmd.ErrOrStderr(), "[%d/%d] %v: %s\n", done, len(o.sweep.Cases), r.Case, outcome)
		}
	}
	stopProgress := o.showProgress(cmd)
	report, err := o.sweep.Run(cmd.Context())
	if stopProgress(); cmd.Context().Err() != nil {
		err = fmt.Errorf("stopped before the last run, with figures for %d of %d cases", done, len(o.sweep.Cases))
	}
	if done > 0 {
		err = errors.Join(err, o.write(cmd, report))
	}
	if failed > 0 {
		err = errors.Join(err, fmt.Errorf("%d of %d cases failed", failed, done))
	}
	return err
}

func (o *benchOptions) showProgress(cmd *cobra.Command) (stop func()) {
	var steps atomic.Pointer[progress.Steps]
	steps.Store(&progress.Steps{Title: "Warming up."})
	began := time.Now()
	o.sweep.OnRun = func(next benchmarks.Case, done, total int) {
		title := fmt.Sprintf("Run %d of %d: %v", done/len(o.sweep.Cases)+1, o.sweep.Runs, next)
		steps.Store(&progress.Steps{Title: title, Done: done, Total: total, Spent: time.Since(began)})
	}
	return screenOf(cmd).Show(cmd.Context(), func(time.Time) terminal.View { return steps.Load() })
}

func (o *benchOptions) write(cmd *cobra.Command, report benchmarks.Report) (err error) {
	if o.html != "" {
		var page bytes.Buffer
		if err = report.WriteHTML(&page); err == nil {
			err = os.WriteFile(o.html, page.Bytes(), 0o644)
		}
	}
	if !o.asJSON {
		return errors.Join(err, report.WriteTable(cmd.OutOrStdout()))
	}
	results := report.Results
	report.Results = nil
	for _, result := range results { // each line stands alone
		err = errors.Join(err, json.NewEncoder(cmd.OutOrStdout()).Encode(struct {
			benchmarks.Result
			benchmarks.Report
		}{result, report}))
	}
	return err
}
