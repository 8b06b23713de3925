package bmsc

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"example.com/flutecast/bmsc/internal/store"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/xmb"
)

const (
	reportNotificationGap = time.Second
	pruneReportsEvery     = 1 << 20 // bytes
	// Anyone may report, and each text is shown once for every file.
	maxReportText = 255
)

// reportState spaces out the notifications and pruning that reports cause.
type reportState struct {
	due, notified time.Time // due is zero if there is no news
	count, bytes  int       // since the start, and since the last pruning
}

// report stores a reception report before it is acknowledged. It is called without mu.
func (n *session) report(report repair.Report, from netip.Addr) error {
	report.ClientID = cmp.Or(report.ClientID, from.String())
	report = bounded(report)
	body := report.Marshal()
	var commit *store.Commit
	err := n.locked(func() error {
		r := &n.reports
		r.bytes += len(body)
		prune := r.bytes >= pruneReportsEvery || r.count%n.server.store.PruneEvery() == 0
		commit = n.server.store.AddReport(n.service.id, n.id, body, prune)
		if r.count++; prune {
			r.bytes = 0
		}
		n.counters.Reports++
		if n.tallies.stale {
			n.recall()
		} else if !n.sealed {
			n.tally(report, time.Now())
		}
		if r.due.IsZero() {
			r.due = later(time.Now(), r.notified.Add(reportNotificationGap))
			n.signal()
		}
		return nil
	})
	if err != nil {
		return err
	}
	return commit.Wait()
}

// bounded shortens a report's texts. IDs that differ stay different.
func bounded(r repair.Report) repair.Report {
	if len(r.ClientID) > maxReportText {
		r.ClientID = fmt.Sprintf("%s%016x", shorten(r.ClientID, maxReportText-16), xxhash.Sum64String(r.ClientID))
	}
	for _, text := range []*string{&r.Name, &r.SessionID, &r.ServiceID} {
		*text = shorten(*text, maxReportText)
	}
	r.Files = slices.Clone(r.Files)
	for i := range r.Files {
		r.Files[i].Reason = shorten(r.Files[i].Reason, maxReportText)
	}
	return r
}

// shorten returns at most limit bytes, which do not keep the whole text in memory.
func shorten(text string, limit int) string {
	const more = "…"
	if len(text) <= limit {
		return text
	}
	return strings.ToValidUTF8(text[:limit-len(more)], "") + more
}

func (n *session) announceReports(now time.Time) {
	if r := &n.reports; !r.due.IsZero() && !now.Before(r.due) {
		r.due, r.notified = time.Time{}, now
		n.notify(xmb.ClassInformation, xmb.ReceptionReportsAvailable, nil)
	}
}
