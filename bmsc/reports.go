package bmsc

import (
	"bytes"
	"cmp"
	"context"
	"net/netip"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"example.com/flutecast/bmsc/internal/store"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/status"
	"example.com/flutecast/xmb"
)

const (
	reportNotificationGap = time.Second
	pruneReportsEvery     = 1 << 20 // bytes
	maxConfirmed          = 100_000 // receivers counted for a file
)

// reportState spaces out the notifications and pruning that reports cause.
type reportState struct {
	due, notified time.Time // due is zero if there is no news
	unpruned      int
}

// receptions says who has the current version of a file.
type receptions struct {
	confirmed map[uint64]struct{} // by a hash of the receiver's ID
	recent    []reception         // at most status.MaxReceivers
}

type reception struct {
	status.Receiver
	id uint64
}

// report stores a reception report before it is acknowledged. It is called without mu.
func (n *session) report(report repair.Report, from netip.Addr) error {
	report.ClientID = cmp.Or(report.ClientID, from.String())
	body := report.Marshal()
	var commit *store.Commit
	err := n.locked(func() error {
		r := &n.reports
		r.unpruned += len(body)
		commit = n.server.store.AddReport(n.service.id, n.id, body, r.unpruned >= pruneReportsEvery)
		r.unpruned %= pruneReportsEvery
		n.counters.Reports++
		n.tally(report, time.Now())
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

func (n *session) announceReports(now time.Time) {
	if r := &n.reports; !r.due.IsZero() && !now.Before(r.due) {
		r.due, r.notified = time.Time{}, now
		n.notify(xmb.ClassInformation, xmb.ReceptionReportsAvailable, nil)
	}
}

func (n *session) tally(report repair.Report, at time.Time) {
	id, name := xxhash.Sum64String(report.ClientID), cmp.Or(report.Name, report.ClientID)
	for _, fate := range report.Files {
		f := n.files[fate.URI]
		if f == nil || fate.MD5 != nil && !bytes.Equal(fate.MD5, f.MD5) || fate.XXH64 != nil && !bytes.Equal(fate.XXH64, f.XXH64) {
			continue
		}
		f.receptions.add(reception{status.Receiver{Name: name, Success: fate.Success, RepairedBytes: fate.RepairedBytes, Time: at}, id})
	}
}

func (r *receptions) add(news reception) {
	if _, has := r.confirmed[news.id]; has {
		return
	}
	if news.Success && len(r.confirmed) < maxConfirmed {
		if r.confirmed == nil {
			r.confirmed = map[uint64]struct{}{}
		}
		r.confirmed[news.id] = struct{}{}
	}
	r.recent = slices.DeleteFunc(r.recent, func(old reception) bool { return old.id == news.id })
	if !news.Success {
		r.recent = slices.Insert(r.recent, 0, news)
	} else {
		r.recent = append(r.recent, news)
	}
	r.recent = r.recent[:min(len(r.recent), status.MaxReceivers)]
}

// recallReports rebuilds the tallies after a restart.
func (n *session) recallReports(ctx context.Context) error {
	q := xmb.Query{Service: n.service.id, Session: n.id, Limit: 1000}
	for len(n.files) > 0 {
		page, err := n.server.store.Reports(ctx, q)
		if err != nil || len(page) == 0 {
			return err
		}
		for _, stored := range page {
			reports, _ := repair.ParseReports("", []byte(stored.Body)) // a tally is not worth failing to start
			for _, report := range reports {
				n.tally(report, stored.Received)
			}
			q.After = stored.ID
		}
	}
	return nil
}
