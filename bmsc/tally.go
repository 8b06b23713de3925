package bmsc

import (
	"bytes"
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"example.com/flutecast/bmsc/internal/store"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/status"
	"example.com/flutecast/xmb"
)

const (
	maxConfirmed = 100_000 // receivers counted for a file
	// maxTallyBytes bounds a session's tallies together, by these rough costs.
	maxTallyBytes  = 128 << 20
	confirmedBytes = 24
	receptionBytes = 100
	memberBytes    = 200

	recallPage = 1000
)

// tallyState says how far a session's tallies can be trusted. They are worked out from
// the stored reports only once they are needed, so that a start costs nothing for them.
type tallyState struct {
	stale    bool          // the stored reports have not been counted
	recalled chan struct{} // closed when the counting has ended; nil until it begins
	bytes    int
	full     bool
	roster   roster
}

// receptions says who has the current version of a file.
type receptions struct {
	count, failures int
	// These two are by a hash of the receiver's ID, and are dropped when the session closes.
	confirmed map[uint64]struct{}
	failed    map[uint64]string // the reasons
	recent    []reception       // at most status.MaxReceivers

	bytes, reasonBytes int
}

type reception struct {
	status.Receiver
	id uint64
}

func (n *session) tally(report repair.Report, at time.Time) {
	id, name := xxhash.Sum64String(report.ClientID), cmp.Or(report.Name, report.ClientID)
	for _, fate := range report.Files {
		f := n.files[fate.URI]
		if f == nil || !f.isSubjectOf(fate, at) {
			continue
		}
		_, confirmed := f.receptions.confirmed[id]
		_, failed := f.receptions.failed[id]
		switch {
		case confirmed && (fate.Success || fate.Reason == "" && report.Type == repair.StaRAll): // the latter is judged before repair
			continue
		case !confirmed && !failed && n.tallies.bytes >= maxTallyBytes:
			if !n.tallies.full {
				n.complain("there are too many reports to count; they are still stored")
			}
			n.tallies.full = true
			continue
		}
		news := reception{status.Receiver{Name: name, Success: fate.Success, RepairedBytes: fate.RepairedBytes, Reason: fate.Reason, Time: at}, id}
		n.tallies.bytes += f.receptions.add(news)
		n.tallies.bytes += n.tallies.roster.note(f, news, report.ClientID, confirmed)
		if !fate.Success { // the fault may be ours
			n.suspect(f)
		}
	}
}

// isSubjectOf reports whether a report is about this version of the file.
func (f *file) isSubjectOf(fate repair.FileReport, at time.Time) bool {
	if fate.MD5 == nil && fate.XXH64 == nil {
		return f.ingested() && at.UnixMilli() >= f.Ingested.UnixMilli()
	}
	return f.ingested() && (fate.MD5 == nil || bytes.Equal(fate.MD5, f.MD5)) && (fate.XXH64 == nil || bytes.Equal(fate.XXH64, f.XXH64))
}

// add takes a receiver's latest word, and returns by how many bytes that made r grow.
func (r *receptions) add(news reception) (grown int) {
	r.recent = slices.DeleteFunc(r.recent, func(old reception) bool { return old.id == news.id })
	r.reasonBytes -= len(r.failed[news.id])
	if delete(r.failed, news.id); news.Success {
		if r.confirmed == nil {
			r.confirmed = map[uint64]struct{}{}
		}
		if len(r.confirmed) < maxConfirmed {
			r.confirmed[news.id] = struct{}{}
		}
		if len(r.recent) < status.MaxReceivers {
			r.recent = append(r.recent, news)
		}
	} else {
		if delete(r.confirmed, news.id); r.failed == nil {
			r.failed = map[uint64]string{}
		}
		r.failed[news.id] = news.Reason
		r.reasonBytes += len(news.Reason)
		r.recent = slices.Insert(r.recent[:min(len(r.recent), status.MaxReceivers-1)], 0, news)
	}
	r.count, r.failures = len(r.confirmed), len(r.failed)
	before := r.bytes
	r.bytes = r.count*confirmedBytes + r.failures*receptionBytes + r.reasonBytes
	for i := range r.recent {
		r.bytes += receptionBytes + len(r.recent[i].Name) + len(r.recent[i].Reason)
	}
	return r.bytes - before
}

func (n *session) forgetTally(f *file) {
	n.tallies.bytes -= f.receptions.bytes + n.tallies.roster.forget(f)
	f.receptions = receptions{}
}

// sealTallies keeps only what is shown, since a closed session takes no more reports.
func (n *session) sealTallies() {
	for _, f := range n.files {
		f.receptions.confirmed, f.receptions.failed = nil, nil
	}
	n.tallies.roster = roster{sealed: n.tallies.roster.size()}
}

// reopenTallies is for a closed session that is given new times.
func (n *session) reopenTallies() {
	if n.tallies.recalled == nil {
		n.forgetTallies()
	}
}

func (n *session) forgetTallies() {
	for _, f := range n.files {
		f.receptions = receptions{}
	}
	n.tallies = tallyState{stale: true}
}

// recall starts counting the stored reports, if that is still to do. It returns a
// channel that is closed when the count has ended, or nil if none is under way.
func (n *session) recall() <-chan struct{} {
	t := &n.tallies
	if !t.stale || t.recalled != nil || n.ctx.Err() != nil {
		return t.recalled
	}
	done := make(chan struct{})
	t.recalled = done
	n.workers.Go(func() {
		defer close(done)
		err := n.server.counting.do(n.ctx, n.countStoredReports)
		_ = n.locked(func() error { // a deleted session has no tallies
			if t.recalled = nil; err != nil {
				n.forgetTallies()
				n.complain("the stored reports could not be counted: %v", err)
			}
			return nil
		})
	})
	return done
}

// countStoredReports is called without mu. Reports that arrive meanwhile are stored but
// not counted, so it reads the last few under mu, and all are counted in their order.
func (n *session) countStoredReports(ctx context.Context) error {
	q := xmb.Query{Service: n.service.id, Session: n.id, Limit: recallPage}
	for short := false; !short; {
		page, err := n.server.store.Reports(ctx, q)
		if err != nil {
			return err
		}
		for _, stored := range page {
			reports := parseStored(stored)
			if err := n.locked(func() error { n.tallyAll(reports, stored.Received); return nil }); err != nil {
				return err
			}
			q.After = stored.ID
		}
		short = len(page) < 10
	}
	return n.locked(func() error {
		_ = n.server.store.Flush() // a report that this leaves out was not acknowledged
		for {
			page, err := n.server.store.Reports(ctx, q)
			if err != nil || len(page) == 0 {
				if n.tallies.stale = err != nil; err == nil && n.sealed {
					n.sealTallies()
				}
				return err
			}
			for _, stored := range page {
				n.tallyAll(parseStored(stored), stored.Received)
				q.After = stored.ID
			}
		}
	})
}

func parseStored(stored store.Report) []repair.Report {
	reports, _ := repair.ParseReports("", []byte(stored.Body)) // one that is unreadable counts for nothing
	return reports
}

func (n *session) tallyAll(reports []repair.Report, at time.Time) {
	for _, report := range reports {
		n.tally(bounded(report), at) // earlier releases stored names of any length
	}
}
