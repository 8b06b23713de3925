package backchannel

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/repairwire"
	"example.com/flutecast/receiver/internal/assemble"
	"example.com/flutecast/receiver/internal/fetch"
)

const (
	// maxPendingReports bounds what waits through an outage. The catalog brings up the rest afterwards.
	maxPendingReports = 1 << 20
	// maxPendingFailures bounds what costs a sender nothing to cause.
	maxPendingFailures = 1 << 17
	maxReportFiles     = 2048
	maxReason          = 300
	maxRejections      = 10
	statisticsEvery    = time.Minute
	lastReportTime     = 3 * time.Second
)

// reportQueue is the reception reports that a session is still owed (TS 26.346 clause 9.4).
type reportQueue struct {
	files   []repair.FileReport
	failed  int       // of files
	since   time.Time // of the oldest
	sampled bool
	most    int // files
	skipped int // files that found it full

	sending              bool               // a timer, the catalog or a request is awaited
	inFlight             bool               // it is a request
	cancel               context.CancelFunc // of the last request
	awaitingCatalog      bool
	failures, rejections int   // in a row
	lost                 error // why some were given up
}

func (q *reportQueue) empty() bool { return len(q.files) == 0 && !q.sending }

func (q *reportQueue) drop() {
	q.files, q.failed, q.skipped, q.lost = nil, 0, 0, nil
	q.recall()
}

// recall ends the request that is under way. It may be waiting for a connection, which the next sender would take.
func (q *reportQueue) recall() {
	if q.cancel != nil {
		q.cancel()
	}
}

func (q *reportQueue) add(f repair.FileReport) {
	if len(q.files) >= q.most {
		q.skipped++
		return
	}
	if !f.Success {
		if q.failed >= maxPendingFailures {
			return
		}
		q.failed++
	}
	q.files = append(q.files, f)
}

// take removes the next request's files. With apart, failures that have a reason go by themselves.
func (q *reportQueue) take(apart bool) []repair.FileReport {
	n := 0
	for ; n < min(len(q.files), maxReportFiles) && (!apart || hasReason(q.files[n]) == hasReason(q.files[0])); n++ {
		if !q.files[n].Success {
			q.failed--
		}
	}
	files := q.files[:n:n]
	if q.files = q.files[n:]; len(q.files) == 0 {
		q.files = nil
	}
	return files
}

func (q *reportQueue) putBack(files []repair.FileReport) {
	for _, f := range files {
		if !f.Success {
			q.failed++
		}
	}
	q.files = append(files, q.files...)
}

func hasReason(f repair.FileReport) bool { return f.Reason != "" }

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
	if !l.agent.online() || l.servers.Base == "" && len(l.servers.Report) == 0 {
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
	if q.add(f); l.acknowledges() {
		l.sendReportsSoon(0)
	}
}

// Explain tells a Flutecast sender why a file was not delivered. The standard has no way to.
func (l *Link) Explain(file *flute.File, reason string) {
	if !l.hasCatalog() || !l.acknowledges() {
		return
	}
	if len(reason) > maxReason {
		reason = strings.ToValidUTF8(reason[:maxReason], "") + "…"
	}
	l.reports.add(repair.FileReport{URI: file.Location, MD5: file.MD5, XXH64: file.XXH64, Reason: reason})
	l.sendReportsSoon(0)
}

// Reported reports whether every acknowledgement has left. Statistics wait for the session's end.
func (l *Link) Reported() bool {
	return l.reports.empty() && l.reports.skipped == 0 || !l.acknowledges()
}

// Reporting reports whether a first try of a report awaits its answer.
func (l *Link) Reporting() bool { return l.reports.inFlight && l.reports.failures == 0 }

// Owes reports whether acknowledgements wait for a sender that may yet take them.
func (l *Link) Owes() bool { return !l.Reported() && l.hopeful() }

// Unreported returns why reports were given up, after Flush.
func (l *Link) Unreported() error { return l.reports.lost }

// makeUpReports deals with the files that found the queue full, once that is empty again.
func (l *Link) makeUpReports() {
	switch q := &l.reports; {
	case q.skipped == 0 || !q.empty():
	case l.hasCatalog() && l.acknowledges() && l.hopeful():
		l.restart()
		l.catalog.rewind()
	default:
		l.giveUpReports(q.skipped, fmt.Errorf("over %d were waiting", q.most))
		q.skipped = 0
	}
}

// flushStatistics sends statistical reports at the session's end, and now and then in a long one.
func (l *Link) flushStatistics() {
	if q := &l.reports; len(q.files) > 0 && (l.session != nil && l.session.Closed || l.agent.loop.Since(q.since) >= statisticsEvery) {
		l.sendReportsSoon(0)
	}
}

func (l *Link) sendReportsSoon(wait time.Duration) {
	if q := &l.reports; !q.sending {
		q.sending = true
		l.agent.loop.After(wait+repair.Backoff(l.procedures.ReportOffset, l.procedures.ReportWindow, nil), l.sendReports)
	}
}

// sendReports sends all that waits, a request at a time.
func (l *Link) sendReports() {
	a, q, runs := l.agent, &l.reports, l.runs
	if len(q.files) == 0 || l.replaced() {
		q.files, q.failed, q.sending = nil, 0, false
		return
	}
	report, servers := l.takeReport()
	q.inFlight = true
	ctx, cancel := context.WithCancel(a.network)
	q.cancel = cancel
	a.loop.Go(func() {
		defer cancel()
		err := a.client.Report(ctx, servers, report)
		a.loop.Enter()
		defer a.loop.Leave()
		if q.inFlight = false; err != nil && (l.runs == runs || l.servers.Base == "") {
			l.reportFailed(report.Files, err)
			return
		}
		if q.failures, q.rejections = 0, 0; len(report.Files) == maxReportFiles && a.loop.Running() {
			l.sendReports()
		} else if q.sending = false; len(q.files) > 0 && l.acknowledges() {
			l.sendReportsSoon(0)
		}
	})
}

// onlyOurs reports whether every server that takes reports is the Flutecast one.
func (l *Link) onlyOurs() bool {
	other := func(u string) bool { return !strings.HasPrefix(u, l.servers.Base) }
	return l.servers.Base != "" && !slices.ContainsFunc(l.servers.Report, other)
}

func (l *Link) takeReport() (repair.Report, fetch.Servers) {
	report := repair.Report{
		Type: l.procedures.ReportType, ClientID: l.agent.cfg.ID, Name: l.agent.cfg.Name,
		SessionID: sessionID(l.servers.Sender, l.tsi), Files: l.reports.take(!l.onlyOurs()),
	}
	servers := l.servers
	servers.Epoch = l.Epoch()
	if slices.ContainsFunc(report.Files, hasReason) {
		servers.Report = nil
	}
	return report, servers
}

// unsent returns the files that are worth another try. A sender notes failures even where it forbids the report.
func unsent(files []repair.FileReport, err error) []repair.FileReport {
	if errors.Is(err, fetch.ErrForbidden) {
		return slices.DeleteFunc(files, hasReason)
	}
	return files
}

func (l *Link) reportFailed(files []repair.FileReport, err error) {
	a, q := l.agent, &l.reports
	if a.network.Err() != nil && !l.closed { // Flush follows
		q.putBack(files)
		return
	}
	if errors.Is(err, fetch.ErrRejected) {
		q.rejections++
	}
	if files = unsent(files, err); q.rejections >= maxRejections || !l.hopeful() {
		l.giveUpReports(len(files), err) // so that they do not hold up the others
		files, q.rejections = nil, 0
	}
	if q.putBack(files); len(files) == 0 {
		if q.sending = false; len(q.files) > 0 {
			l.sendReportsSoon(firstRetry)
		}
		return
	}
	if q.failures++; q.failures == 1 && a.loop.Running() {
		a.log.Warn("cannot send a reception report; still trying", "error", err)
	}
	// By the next try, another sender may have the address. Only the catalog can tell.
	wait := min(firstRetry<<min(q.failures, 8), longestRetry)
	if !l.onlyOurs() {
		a.loop.After(wait+repair.Backoff(0, l.procedures.ReportWindow, nil), l.sendReports)
	} else if l.catalog.failures > 0 {
		q.awaitingCatalog = true
	} else {
		a.loop.After(wait, func() { q.awaitingCatalog = true })
	}
}

// retryReports follows an answer of the catalog.
func (l *Link) retryReports() {
	if q := &l.reports; q.awaitingCatalog {
		q.awaitingCatalog = false
		l.sendReports()
	}
}

func (l *Link) giveUpReports(files int, err error) {
	if files > 0 && !l.replaced() { // or else the later session's link tells the server what is here
		l.reports.lost = err
		l.agent.log.Warn("a reception report was not delivered", "files", files, "error", err)
	}
}

// Flush sends the reports that wait, without the back-off: there may be no later.
func (l *Link) Flush() {
	a, q := l.agent, &l.reports
	if len(q.files) == 0 || l.replaced() {
		return
	}
	servers, cursor, epoch, doubtful := l.servers, l.catalog.cursor, l.catalog.epoch, q.failures > 0 && l.onlyOurs()
	total := len(q.files)
	var requests []func(context.Context) (left int, err error)
	for left := len(q.files); left > 0; left = len(q.files) {
		report, servers := l.takeReport()
		requests = append(requests, func(ctx context.Context) (int, error) {
			err := a.client.Report(ctx, servers, report)
			if err != nil && len(unsent(report.Files, err)) == 0 {
				err = nil
			}
			return left, err
		})
	}
	if doubtful && epoch != "" {
		requests = slices.Insert(requests, 0, func(ctx context.Context) (int, error) {
			_, next, _, err := a.client.Catalog(ctx, servers, cursor, nil)
			if err == nil && !strings.HasPrefix(next, repairwire.Series(epoch)) { // a standby that has taken over has the same series
				err = errors.New("another sender has taken the address")
			}
			return total, err
		})
	}
	a.loop.Go(func() {
		for _, request := range requests {
			ctx, cancel := context.WithTimeout(context.Background(), lastReportTime)
			left, err := request(ctx)
			if cancel(); err != nil {
				a.loop.Enter()
				defer a.loop.Leave()
				l.giveUpReports(left, err)
				return
			}
		}
	})
}

func sessionID(source netip.Addr, tsi uint64) string {
	if !source.IsValid() {
		return ""
	}
	return fmt.Sprintf("%s:%d", source, tsi)
}
