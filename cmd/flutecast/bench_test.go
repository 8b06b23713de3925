package main

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"example.com/flutecast/benchmarks"
	"example.com/flutecast/cmd/flutecast/internal/probe"
	"example.com/flutecast/internal/testenv"
)

func TestBenchWritesJSONAndAPage(t *testing.T) {
	page := filepath.Join(t.TempDir(), "bench.html")
	args := append(strings.Fields("bench --runs 1 --size 1MiB --fec rs,RaptorQ --loss 5% --rate 100M --json --html"), page)
	out, err := exec.CommandContext(t.Context(), testenv.Binary(t), args...).Output()
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	var schemes []string
	for line := range strings.Lines(string(out)) {
		var r struct {
			benchmarks.Result
			benchmarks.Report
		}
		if err := json.Unmarshal([]byte(line), &r); err != nil || r.Size != 1<<20 || r.Goodput <= 0 || r.InjectedLoss == 0 || r.Runs != 1 || float64(r.Transfers)*r.Seconds < 0.249 {
			t.Errorf("%v: %s", err, line)
		}
		schemes = append(schemes, r.Scheme)
	}
	if got := strings.Join(schemes, ","); got != "Reed-Solomon,RaptorQ" {
		t.Errorf("ran %s", got)
	}
	if html, err := os.ReadFile(page); err != nil || strings.Count(string(html), "<svg") != 4 {
		t.Errorf("%v\n%s", err, html)
	}
}

func TestBenchUsage(t *testing.T) {
	for args, want := range map[string]string{
		"bench --loss 5":                        "ambiguous",
		"bench --receivers four":                "not a whole number",
		"bench --burst 10":                      "needs --loss",
		"bench --runs 0":                        "at least 1",
		"bench --size 0":                        "at least 1 byte",
		"bench send":                            "this machine only",
		"bench recv --iface lo --group nowhere": "not an address",
		"bench send --iface lo --wait-for 0":    "set --max-rate",
		"bench send --iface lo --min-rate max":  "--min-rate must",
		"bench send --iface lo --step 1ms":      "--step must",
		"bench send --iface lo --ttl 300":       "TTL 300",
	} {
		var out strings.Builder
		if status := run(t.Context(), strings.Fields(args), nil, &out, &out); status != exitUsage || !strings.Contains(out.String(), want) {
			t.Errorf("%s: status %d: %s", args, status, &out)
		}
	}
}

func TestAdviceIsFlagsAsTyped(t *testing.T) {
	if got := adviceFlags(probe.Advice{Rate: 1500e6, ExpectLoss: 0.057}); got != "--rate 1.5G --expect-loss 5.7%" {
		t.Errorf("got %s", got)
	}
}
