package benchmarks_test

import (
	"context"
	"fmt"
	"math"
	"os"
	"strings"
	"testing"

	"example.com/flutecast/benchmarks"
)

func TestMain(m *testing.M) {
	if len(os.Args) == 2 && os.Args[1] == "worker" {
		if err := benchmarks.Work(context.Background(), os.Stdin, os.Stdout); err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
		return
	}
	m.Run()
}

func ExampleAxes_Cases() {
	for _, c := range (benchmarks.Axes{Receivers: []int{4}, Losses: []float64{0, 0.05}, Bursts: []int{1, 10}}).Cases() {
		fmt.Println(c)
	}
	// Output:
	// auto, 1408 B, max rate, 4 receivers, no loss
	// auto, 1408 B, max rate, 4 receivers, 5% loss
	// auto, 1408 B, max rate, 4 receivers, 5% loss, bursts of 10
}

func sweep(t *testing.T, axes benchmarks.Axes) benchmarks.Sweep {
	t.Helper()
	return benchmarks.Sweep{Cases: axes.Cases(), Size: 2 << 20, Dir: t.TempDir(), Worker: []string{os.Args[0], "worker"}}
}

func TestSweepDeliversAndAccounts(t *testing.T) {
	s := sweep(t, benchmarks.Axes{Receivers: []int{2}, Rates: []int64{200e6}, Losses: []float64{0, 0.1}})
	report, err := s.Run(t.Context())
	if err != nil || len(report.Results) != 2 {
		t.Fatalf("%+v, %v", report, err)
	}
	for _, r := range report.Results {
		// No transfer can use less wire than this, or be faster than its rate.
		leastWire := (1408 + 42 + 16) / 1408.0 / (1 - r.Loss/2)
		if r.Failure != "" || r.WirePerByte < leastWire || r.Goodput <= 0 || r.Goodput > 25 || math.Abs(r.InjectedLoss-r.Loss) > 0.03 || r.CPUPerGB <= 0 {
			t.Errorf("%#v", r)
		}
	}
	if left, _ := os.ReadDir(s.Dir); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

func TestAWorkerThatDiesIsAFailedCase(t *testing.T) {
	s := sweep(t, benchmarks.Axes{Receivers: []int{1}})
	s.Worker = []string{os.Args[0], "-test.run=^$"}
	report, err := s.Run(t.Context())
	if err != nil || report.Results[0].Failure == "" || report.Results[0].Goodput != 0 {
		t.Errorf("%+v, %v", report, err)
	}
}

func TestValidateNamesTheFault(t *testing.T) {
	many := make([]int, 40)
	for i := range many {
		many[i] = i + 1
	}
	for want, axes := range map[string]benchmarks.Axes{
		"0 receivers": {Receivers: []int{0}}, "symbol size 9": {SymbolSizes: []int{9}}, "loss 95%": {Losses: []float64{0.95}},
		"bursts of 2": {Losses: []float64{0.8}, Bursts: []int{2}}, "turbo": {Codes: []string{"turbo"}},
		"at most 1000": {Receivers: many, SymbolSizes: many},
	} {
		if err := sweep(t, axes).Validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
	if err := sweep(t, benchmarks.Axes{}).Validate(); err != nil {
		t.Errorf("the default tour: %v", err)
	}
}

func TestReportsShowFailuresAndEscapeText(t *testing.T) {
	cases := benchmarks.Axes{Receivers: []int{1, 4}}.Cases()
	report := benchmarks.Report{Folder: "<b>", Results: []benchmarks.Result{
		{Case: cases[0], Goodput: 1234.5}, {Case: cases[1], Failure: "<script>\x1b[2J"},
	}}
	var page, table strings.Builder
	if report.WriteHTML(&page) != nil || report.WriteTable(&table) != nil {
		t.Fatal("cannot write the report")
	}
	for _, want := range []string{">1 receiver<", ">1234<", ">failed<", "1 of 2 transfers failed", "&lt;script&gt;"} {
		if !strings.Contains(page.String(), want) {
			t.Errorf("no %q in the page", want)
		}
	}
	if strings.Contains(page.String(), "<b>") || strings.Contains(table.String(), "\x1b") || !strings.Contains(table.String(), "Failed: auto, 1408 B, max rate, 4 receivers") {
		t.Errorf("table:\n%s", &table)
	}
}
