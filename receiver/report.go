package receiver

import (
	"context"
	"time"

	"example.com/flutecast/flute/repair"
	"example.com/flutecast/receiver/internal/assemble"
)

const (
	maxPendingReports = 1 << 17
	maxFailedBlocks   = 1024 // listed for one file
	statisticsEvery   = time.Minute
	lastReportTime    = 3 * time.Second
)

// reportQueue is the reception reports that a session is still owed (TS 26.346 clause 9.4).
type reportQueue struct {
	files    []repair.FileReport
	since    time.Time // of the oldest
	sampled  bool
	sending  bool
	failures int
}

func (g *origin) acknowledges() bool {
	return g.procedures.ReportType == "" || g.procedures.ReportType == repair.RAck
}

// failedBlocks returns what was missing before any repair.
func (o *object) failedBlocks() []assemble.Gap {
	if o.repair.failed != nil || o.phase != receiving {
		return o.repair.failed
	}
	for _, g := range o.origins {
		if g.procedures.ReportType == repair.StaRAll {
			gaps, _ := o.asm.Gaps(maxFailedBlocks) // a report can do without them
			return gaps
		}
	}
	return nil
}

// report queues a file's outcome. An acknowledgement goes by the outcome after
// repair, and statistics by that before.
func (r *Receiver) report(g *origin, d *description, res Result, failed []assemble.Gap) {
	q := &g.reports
	if !r.online() || g.servers.Base == "" && len(g.servers.Report) == 0 || len(q.files) >= maxPendingReports {
		return
	}
	f := repair.FileReport{URI: d.file.Location, MD5: d.file.MD5, XXH64: d.file.XXH64, Success: res.Status.Delivered(), RepairedBytes: res.RepairedBytes}
	if g.acknowledges() && !f.Success || !g.acknowledges() && !q.sampled {
		return
	}
	if !g.acknowledges() {
		f.Success = f.Success && res.RepairedBytes == 0
		for _, gap := range failed {
			f.ReceivedSymbols, f.TotalSymbols = append(f.ReceivedSymbols, gap.Held), append(f.TotalSymbols, gap.K)
		}
	}
	if len(q.files) == 0 {
		q.since = r.now
	}
	if q.files = append(q.files, f); g.acknowledges() {
		r.sendReportsSoon(g, 0)
	}
}

// flushStatistics sends statistical reports at the session's end, and now and then in a long one.
func (r *Receiver) flushStatistics(g *origin) {
	if q := &g.reports; len(q.files) > 0 && (g.session != nil && g.session.Closed || r.now.Sub(q.since) >= statisticsEvery) {
		r.sendReportsSoon(g, 0)
	}
}

func (r *Receiver) sendReportsSoon(g *origin, wait time.Duration) {
	q := &g.reports
	if q.sending {
		return
	}
	q.sending = true
	r.after(wait+repair.Backoff(g.procedures.ReportOffset, g.procedures.ReportWindow, nil), func() {
		report, servers := r.takeReport(g), g.servers
		if len(report.Files) == 0 {
			q.sending = false
			return
		}
		r.tasks.Go(func() {
			err := r.client.Report(r.network, servers, report)
			r.enter()
			defer r.mu.Unlock()
			r.reported(g, report, err)
		})
	})
}

func (r *Receiver) takeReport(g *origin) repair.Report {
	report := repair.Report{
		Type: g.procedures.ReportType, ClientID: r.folder.ID, Name: r.cfg.Name,
		SessionID: sessionID(g.servers.Sender, g.tsi), Files: g.reports.files,
	}
	g.reports.files = nil
	return report
}

func (r *Receiver) reported(g *origin, report repair.Report, err error) {
	q := &g.reports
	q.sending = false
	if err == nil {
		if q.failures = 0; len(q.files) > 0 && g.acknowledges() {
			r.sendReportsSoon(g, 0)
		}
		return
	}
	if q.failures++; q.failures == 1 && r.state == running {
		r.log.Warn("cannot send a reception report; still trying", "error", err)
	}
	if q.failures >= maxFailures || g.closed {
		q.failures = 0
		return
	}
	q.files = append(report.Files, q.files...)
	r.sendReportsSoon(g, min(firstRetry<<min(q.failures, 8), longestRetry))
}

// sendLastReports does without the back-off: there will be no later.
func (r *Receiver) sendLastReports(g *origin) {
	report, servers := r.takeReport(g), g.servers
	if len(report.Files) == 0 {
		return
	}
	r.tasks.Go(func() {
		ctx, cancel := context.WithTimeout(context.Background(), lastReportTime)
		defer cancel()
		if err := r.client.Report(ctx, servers, report); err != nil {
			r.log.Warn("a reception report was not delivered", "files", len(report.Files), "error", err)
		}
	})
}
