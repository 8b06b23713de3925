package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestReportComparesMediansAndShowsFailures(t *testing.T) {
	runs := func(speeds ...float64) (samples []sample) {
		for _, speed := range speeds {
			samples = append(samples, sample{Goodput: speed})
		}
		return samples
	}
	r := results{Rows: []row{{Receivers: 4, Loss: 0.05, Tools: []series{
		{Name: ours, Title: "A", Kind: ours, Runs: runs(900, 300, 600)},
		{Title: "B", Kind: peer, Runs: append(runs(100, 140), sample{Failure: "stalled"})},
		{Title: "C", Kind: peer, Runs: []sample{{Failure: "stalled"}}},
		{Title: "D", Kind: ceiling, Runs: runs(5000)},
	}}}}
	var out strings.Builder
	r.writeMarkdown(&out)
	out.WriteString(r.chart().SVG())
	for _, want := range []string{
		"### 4 receivers, 5% loss", "| A | 600 | 300–900 | 5.0× | 0 of 3 |", "| B | 120 | 100–140 | 1.0× | 1 of 3 |", "| C |  |  |  | 1 of 1 |",
		">600 (5.0×)<", ">120, 1 of 3 failed<", ">1 of 1 failed<",
	} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("no %q in:\n%s", want, &out)
		}
	}
}

func TestNewerResultsAreRefused(t *testing.T) {
	path := filepath.Join(t.TempDir(), "results.json")
	if err := os.WriteFile(path, []byte("\ufeff"+`{"version": 2}`), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := loadResults(path); err == nil || !strings.Contains(err.Error(), "version 2") {
		t.Errorf("got %v", err)
	}
}
