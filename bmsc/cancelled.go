package bmsc

import (
	"cmp"
	"maps"
	"net/http"
	"slices"
	"sync"

	"example.com/flutecast/internal/repairwire"
)

// keptCancellations is at least as many as one change of a file-list can cause.
const keptCancellations = 10_000

// cancellations are the TOIs that the provider has taken back. Receivers learn of them
// with the catalog, and drop their work. They cannot tell that from a 404, which may pass.
type cancellations struct {
	mu     sync.Mutex
	tois   map[uint64]int // with the count at which each came
	count  int
	header string // empty if it is to be worked out
}

// cancelSending drops a file at the provider's wish.
func (n *session) cancelSending(f *file) {
	n.cancelled.add(f.airedAs)
	n.cancelled.add(f.TOI)
	n.drop(f)
}

func (c *cancellations) add(toi uint64) {
	if toi == 0 { // the file has not been numbered
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.tois == nil {
		c.tois = map[uint64]int{}
	}
	if _, known := c.tois[toi]; known {
		return
	}
	c.count++
	if c.tois[toi], c.header = c.count, ""; len(c.tois) > 2*keptCancellations {
		maps.DeleteFunc(c.tois, func(_ uint64, at int) bool { return at <= c.count-keptCancellations })
	}
}

// reuse is for a TOI that a file has been given. Those of the 3gpp profile come round again.
func (c *cancellations) reuse(toi uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, was := c.tois[toi]; was {
		delete(c.tois, toi)
		c.header = ""
	}
}

// tell adds the latest cancellations to an answer.
func (c *cancellations) tell(h http.Header) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.tois) == 0 {
		return
	}
	if c.header == "" {
		c.header = c.latestRuns().String()
	}
	h.Set(repairwire.CancelledHeader, c.header)
}

func (c *cancellations) latestRuns() (runs repairwire.Cancelled) {
	latest := map[uint64]int{} // by a run's first TOI
	for _, toi := range slices.Sorted(maps.Keys(c.tois)) {
		if len(runs) == 0 || runs[len(runs)-1].Last+1 != toi {
			runs = append(runs, repairwire.Run{First: toi})
		}
		run := &runs[len(runs)-1]
		run.Last, latest[run.First] = toi, max(latest[run.First], c.tois[toi])
	}
	slices.SortFunc(runs, func(a, b repairwire.Run) int { return cmp.Compare(latest[b.First], latest[a.First]) })
	runs = runs[:min(len(runs), repairwire.MaxCancelledRuns)]
	slices.SortFunc(runs, func(a, b repairwire.Run) int { return cmp.Compare(a.First, b.First) })
	return runs
}
