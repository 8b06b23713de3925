package model

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/internal/trust"
)

const (
	seedsVariable = "FLUTECAST_MODEL_SEEDS"
	quickSeeds    = "1-30"
	mostFailures  = 5
	// hungAfter is real time. A goroutine that spins, or waits for a lock for ever, stops virtual time.
	hungAfter = 3 * time.Minute
)

func TestWholeDeliveries(t *testing.T) {
	if !testenv.Inside(t) {
		return
	}
	defer debug.SetGCPercent(debug.SetGCPercent(400))
	keys, dir := t.TempDir(), testenv.SmallDisk(t, "1m")
	if err := trust.Generate(keys); err != nil {
		t.Fatal(err)
	}
	t.Setenv("TMPDIR", filepath.Join(dir, "office")) // for the sender's copies
	totals, failures := map[string]int{}, 0
	for _, seed := range seeds(t) {
		w := &world{seed: seed, dir: dir, keys: keys, counts: totals}
		totals["seeds"]++
		if w.runInBubble(t); len(w.faults) > 0 {
			t.Errorf("%s=%d fails, as seed number %d of this run:\n%s\n\nThe story:\n%s",
				seedsVariable, seed, totals["seeds"], strings.Join(w.faults, "\n"), strings.Join(w.story, "\n"))
			if failures++; failures == mostFailures {
				break
			}
		}
	}
	var text []string
	for _, what := range slices.Sorted(maps.Keys(totals)) {
		text = append(text, fmt.Sprintf("%s: %d", what, totals[what]))
	}
	t.Log(strings.Join(text, ", "))
}

// seeds reads a list such as "7,7,100-200".
func seeds(t *testing.T) (all []uint64) {
	for part := range strings.SplitSeq(cmp.Or(os.Getenv(seedsVariable), quickSeeds), ",") {
		from, to, _ := strings.Cut(part, "-")
		first, err1 := strconv.ParseUint(from, 10, 32)
		last, err2 := strconv.ParseUint(cmp.Or(to, from), 10, 32)
		if err1 != nil || err2 != nil || last < first {
			t.Fatalf("%s: %q is neither a seed nor a range such as 1-2000", seedsVariable, part)
		}
		for seed := first; seed <= last; seed++ {
			all = append(all, seed)
		}
	}
	return all
}

func (w *world) runInBubble(t *testing.T) {
	finished := false
	watchdog := time.AfterFunc(hungAfter, func() {
		panic(fmt.Sprintf("%s=%d hangs\n%s", seedsVariable, w.seed, stacks()))
	})
	defer watchdog.Stop()
	defer func() {
		if !finished {
			t.Log(stacks())
			t.Fatalf("%s=%d: %v\n%s\n\nThe story:\n%s", seedsVariable, w.seed, recover(), strings.Join(w.faults, "\n"), strings.Join(w.story, "\n"))
		}
	}()
	fmt.Printf("seed %d\r", w.seed) // a panic in the product leaves no other trace of it
	// The kernel stamps files with the real time, which must lie in the story's past.
	start := time.Now().Add(time.Hour)
	synctest.Test(t, func(*testing.T) {
		time.Sleep(time.Until(start))
		w.run()
	})
	finished = true
}
