package main

import (
	"strings"
	"testing"
)

// The file was written by commit 0e17ce2, which printed these figures for it.
func TestResultsOfFormat1StillOpen(t *testing.T) {
	r, err := loadResults("testdata/format1.json")
	if err != nil {
		t.Fatal(err)
	}
	var out strings.Builder
	r.writeMarkdown(&out)
	out.WriteString(r.chart().SVG())
	for _, want := range []string{"2 receivers, 5% loss", "| Flutecast | 29.9 | 22.2–37.5 |", "| 100 × 4 KiB | 0.087 | 2.0× |", ">29.9<"} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("no %q in:\n%s", want, &out)
		}
	}
}
