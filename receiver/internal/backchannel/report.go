package backchannel

import (
	"context"
	"fmt"
	"net/netip"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/receiver/internal/assemble"
)

const (
	maxPendingReports = 1 << 17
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

func (l *Link) acknowledges() bool {
	return l.procedures.ReportType == "" || l.procedures.ReportType == repair.RAck
}

// Outcome is what became of a file.
type Outcome struct {
	Delivered     bool
	RepairedBytes int64
	Failed        []assemble.Gap // before any repair
}

// Report queues a file's outcome. An acknowledgement goes by the outcome after
// repair, and statistics by that before.
func (l *Link) Report(file *flute.File, res Outcome) {
	q := &l.reports
	if !l.agent.online() || l.servers.Base == "" && len(l.servers.Report) == 0 || len(q.files) >= maxPendingReports {
		return
	}
	f := repair.FileReport{URI: file.Location, MD5: file.MD5, XXH64: file.XXH64, Success: res.Delivered, RepairedBytes: res.RepairedBytes}
	if l.acknowledges() && !f.Success || !l.acknowledges() && !q.sampled {
		return
	}
	if !l.acknowledges() {
		f.Success = f.Success && res.RepairedBytes == 0
		for _, gap := range res.Failed {
			f.ReceivedSymbols, f.TotalSymbols = append(f.ReceivedSymbols, gap.Held), append(f.TotalSymbols, gap.K)
		}
	}
	if len(q.files) == 0 {
		q.since = l.agent.loop.Now()
	}
	if q.files = append(q.files, f); l.acknowledges() {
		l.sendReportsSoon(0)
	}
}

// flushStatistics sends statistical reports at the session's end, and now and then in a long one.
func (l *Link) flushStatistics() {
	if q := &l.reports; len(q.files) > 0 && (l.session != nil && l.session.Closed || l.agent.loop.Since(q.since) >= statisticsEvery) {
		l.sendReportsSoon(0)
	}
}

func (l *Link) sendReportsSoon(wait time.Duration) {
	q := &l.reports
	if q.sending {
		return
	}
	q.sending = true
	l.agent.loop.After(wait+repair.Backoff(l.procedures.ReportOffset, l.procedures.ReportWindow, nil), func() {
		report, servers := l.takeReport(), l.servers
		if len(report.Files) == 0 {
			q.sending = false
			return
		}
		l.agent.loop.Go(func() {
			err := l.agent.client.Report(l.agent.network, servers, report)
			l.agent.loop.Enter()
			defer l.agent.loop.Leave()
			l.reported(report, err)
		})
	})
}

func (l *Link) takeReport() repair.Report {
	report := repair.Report{
		Type: l.procedures.ReportType, ClientID: l.agent.cfg.ID, Name: l.agent.cfg.Name,
		SessionID: sessionID(l.servers.Sender, l.tsi), Files: l.reports.files,
	}
	l.reports.files = nil
	return report
}

func (l *Link) reported(report repair.Report, err error) {
	q := &l.reports
	q.sending = false
	if err == nil {
		if q.failures = 0; len(q.files) > 0 && l.acknowledges() {
			l.sendReportsSoon(0)
		}
		return
	}
	if q.failures++; q.failures == 1 && l.agent.loop.Running() {
		l.agent.log.Warn("cannot send a reception report; still trying", "error", err)
	}
	if q.failures >= maxFailures || l.closed {
		q.failures = 0
		return
	}
	q.files = append(report.Files, q.files...)
	l.sendReportsSoon(min(firstRetry<<min(q.failures, 8), longestRetry))
}

// sendLastReports does without the back-off: there will be no later.
func (l *Link) sendLastReports() {
	report, servers := l.takeReport(), l.servers
	if len(report.Files) == 0 {
		return
	}
	l.agent.loop.Go(func() {
		ctx, cancel := context.WithTimeout(context.Background(), lastReportTime)
		defer cancel()
		if err := l.agent.client.Report(ctx, servers, report); err != nil {
			l.agent.log.Warn("a reception report was not delivered", "files", len(report.Files), "error", err)
		}
	})
}

func sessionID(source netip.Addr, tsi uint64) string {
	if !source.IsValid() {
		return ""
	}
	return fmt.Sprintf("%s:%d", source, tsi)
}
