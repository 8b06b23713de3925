package repairwire

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
)

// CancelledHeader lists the TOIs of cancelled files on each page of the catalog, as "3,7-12".
const CancelledHeader = "Flutecast-Cancelled"

// MaxCancelledRuns keeps that header within the 4 KiB that proxies allow for all of an answer's.
const MaxCancelledRuns = 128

// Run is the TOIs from First to Last.
type Run struct{ First, Last uint64 }

// Cancelled is the value of CancelledHeader. Its runs ascend, and do not overlap.
type Cancelled []Run

// ParseCancelled returns nil for a value that is faulty in any part, since a wrong guess would cost a file.
func ParseCancelled(value string) (runs Cancelled) {
	for term := range strings.SplitSeq(value, ",") {
		from, to, isRange := strings.Cut(strings.TrimSpace(term), "-")
		if !isRange {
			to = from
		}
		first, firstErr := strconv.ParseUint(from, 10, 64)
		last, lastErr := strconv.ParseUint(to, 10, 64)
		if firstErr != nil || lastErr != nil || last < first || len(runs) == MaxCancelledRuns || len(runs) > 0 && first <= runs[len(runs)-1].Last {
			return nil
		}
		runs = append(runs, Run{first, last})
	}
	return runs
}

// Has reports whether a TOI is listed.
func (c Cancelled) Has(toi uint64) bool {
	i, _ := slices.BinarySearchFunc(c, toi, func(r Run, toi uint64) int { return cmp.Compare(r.Last, toi) })
	return i < len(c) && c[i].First <= toi
}

func (c Cancelled) String() string {
	terms := make([]string, len(c))
	for i, r := range c {
		if terms[i] = strconv.FormatUint(r.First, 10); r.Last > r.First {
			terms[i] += "-" + strconv.FormatUint(r.Last, 10)
		}
	}
	return strings.Join(terms, ",")
}
