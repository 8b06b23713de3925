package benchmarks_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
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
	for _, want := range []string{">1 receiver<", ">1234<", ">failed<", "1 of 2 cases failed", "&lt;script&gt;"} {
		if !strings.Contains(page.String(), want) {
			t.Errorf("no %q in the page", want)
		}
	}
	if strings.Contains(page.String(), "<b>") || strings.Contains(table.String(), "\x1b") || !strings.Contains(table.String(), "Failed: auto, 1408 B, max rate, 4 receivers") {
		t.Errorf("table:\n%s", &table)
	}
}

func TestRunsTakeTurnsAndEqualCasesShareThem(t *testing.T) {
	s := sweep(t, benchmarks.Axes{SymbolSizes: []int{512, 1024}})
	again := s.Cases[0]
	again.Group = "Again"
	s.Cases, s.Runs, s.Size = append(s.Cases, again), 3, 100<<10
	var order []int
	results := 0
	s.OnRun = func(next benchmarks.Case, _, _ int) { order = append(order, next.SymbolSize) }
	s.OnResult = func(benchmarks.Result) { results++ }
	report, err := s.Run(t.Context())
	if err != nil || results != 3 || !slices.Equal(order, []int{512, 1024, 512, 1024, 512, 1024}) {
		t.Fatalf("%d results of the runs %v: %v", results, order, err)
	}
	for _, r := range report.Results {
		if span := r.Spread.Goodput; r.Runs != 3 || r.Transfers != 3 || span[0] <= 0 || span[0] > r.Goodput || r.Goodput > span[1] {
			t.Errorf("%#v", r)
		}
	}
	if first, last := report.Results[0], report.Results[2]; first.Goodput != last.Goodput || last.Group != "Again" {
		t.Errorf("%#v, but %#v", first, last)
	}
}

func TestAnInterruptedSweepKeepsItsRuns(t *testing.T) {
	s := sweep(t, benchmarks.Axes{SymbolSizes: []int{512, 1024}})
	s.Runs, s.Size = 5, 100<<10
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	s.OnRun = func(_ benchmarks.Case, done, _ int) {
		if done == 3 {
			stop()
		}
	}
	report, err := s.Run(ctx)
	if err == nil || len(report.Results) != 2 || report.Results[0].Runs != 2 || report.Results[1].Runs != 1 {
		t.Errorf("%#v, %v", report.Results, err)
	}
}

func TestTheSpreadIsShownWithin80Columns(t *testing.T) {
	widest := benchmarks.Result{
		Case:    benchmarks.Case{Code: "raptorq", SymbolSize: 8960, Rate: 1250e6, Receivers: 64, Loss: 0.12345, Burst: 1000},
		Goodput: 12345, WirePerByte: 12.345, CPUPerGB: 1234, SenderPeak: 1 << 31, Runs: 5,
		Spread: benchmarks.Spread{Goodput: [2]float64{10000, 23456}},
	}
	report := benchmarks.Report{Machine: strings.Repeat("a long name ", 9), Results: []benchmarks.Result{widest, {Case: widest.Case, Failure: strings.Repeat("why ", 30)}}}
	var page, table strings.Builder
	if report.WriteHTML(&page) != nil || report.WriteTable(&table) != nil {
		t.Fatal("cannot write the report")
	}
	for line := range strings.Lines(table.String()) {
		if len(line) > 81 {
			t.Errorf("too wide: %s", line)
		}
	}
	if !strings.Contains(table.String(), "12345 10000-23456") || !strings.Contains(page.String(), ">12345 (10000-23456)<") || !strings.Contains(page.String(), "<path") {
		t.Errorf("no spread in the page, or in:\n%s", &table)
	}
}

// The file is what "bench --json" of commit 0e17ce2 printed.
func TestSavedResultsOfOneRunStillOpen(t *testing.T) {
	saved, err := os.ReadFile("testdata/format1.jsonl")
	if err != nil {
		t.Fatal(err)
	}
	var report benchmarks.Report
	for line := range strings.Lines(string(saved)) {
		var r benchmarks.Result
		var before, after map[string]any
		err := errors.Join(json.Unmarshal([]byte(line), &r), json.Unmarshal([]byte(line), &report), json.Unmarshal([]byte(line), &before))
		again, _ := json.Marshal(struct {
			benchmarks.Result
			benchmarks.Report
		}{r, report})
		if err = errors.Join(err, json.Unmarshal(again, &after)); err != nil {
			t.Fatal(err)
		}
		for key, value := range before {
			if after[key] != value {
				t.Errorf("%s was %v, and is %v", key, value, after[key])
			}
		}
		report.Results = append(report.Results, r)
	}
	var page, table strings.Builder
	if report.WriteHTML(&page) != nil || report.WriteTable(&table) != nil || len(report.Results) != 2 {
		t.Fatal("cannot write the report")
	}
	if speed := fmt.Sprintf(" %.1f ", report.Results[1].Goodput); !strings.Contains(table.String(), speed) || !strings.Contains(page.String(), "ran once") || strings.Contains(page.String(), "<path") {
		t.Errorf("no%sor a spread in:\n%s", speed, &table)
	}
}
