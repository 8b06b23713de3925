package bmsc

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"time"

	"example.com/flutecast/bmsc/internal/store"
	"example.com/flutecast/internal/database"
	"example.com/flutecast/internal/status"
	"example.com/flutecast/xmb"
)

// snapshot describes what the server is doing for one provider, or with "*" for all.
// It feeds Flutecast's status page.
func (s *Server) snapshot(provider string) status.Snapshot {
	s.awaitTallies(provider)
	return s.describe(provider, func(n *session, described *status.Session) {
		files := n.filesByInterest()
		described.Files = n.fileStatuses(files[:min(len(files), status.MaxFiles)])
	})
}

// counts feeds the metrics.
func (s *Server) counts() status.Snapshot { return s.describe(store.Operator, nil) }

// awaitTallies has the stored reports counted, and waits a little. A long count shows as it grows.
func (s *Server) awaitTallies(provider string) {
	var counts []<-chan struct{}
	for _, n := range s.sessionsOf(provider) {
		n.mu.Lock()
		if len(n.files) > 0 && n.recall() != nil {
			counts = append(counts, n.recall())
		}
		n.mu.Unlock()
	}
	patience := time.After(2 * time.Second)
	for _, done := range counts {
		select {
		case <-done:
		case <-patience:
			return
		}
	}
}

// describe calls addFiles, if there is one, with each session locked.
func (s *Server) describe(provider string, addFiles func(*session, *status.Session)) status.Snapshot {
	snapshot := status.Snapshot{Time: time.Now(), Interface: s.cfg.Interface, LinkRate: s.cfg.LinkRate, Sessions: []status.Session{}}
	if s.cfg.Tunnel.IsValid() {
		snapshot.Tunnel = s.cfg.Tunnel.String()
	}
	snapshot.SpoolUsed, snapshot.SpoolQuota = s.spool.Usage()
	s.mu.Lock()
	if provider == store.Operator {
		snapshot.Totals = s.retired
	}
	snapshot.Errors = []status.Error{}
	for name, a := range s.providers {
		if mayAccess(provider, name) {
			snapshot.Errors = append(snapshot.Errors, a.errors...)
		}
	}
	// Taken with the retired totals, so that a session deleted now is counted once.
	sessions := selected(s.sessions, func(n *session) bool { return mayAccess(provider, n.provider) })
	s.mu.Unlock()
	slices.SortFunc(snapshot.Errors, func(a, b status.Error) int { return b.Time.Compare(a.Time) })
	snapshot.Errors = snapshot.Errors[:min(len(snapshot.Errors), status.MaxErrors)]

	for _, n := range sessions {
		n.mu.Lock()
		described, gone := n.status(), n.gone
		if addFiles != nil {
			addFiles(n, &described)
		}
		n.mu.Unlock()
		addCounters(&snapshot.Totals, described.Counters)
		if !gone {
			snapshot.Sessions = append(snapshot.Sessions, described)
		}
	}
	if s.mb2 != nil && provider == store.Operator {
		snapshot.MB2 = s.mb2.Status()
		addCounters(&snapshot.Totals, status.Counters{Packets: snapshot.MB2.Totals.Packets, WireBytes: snapshot.MB2.Totals.WireBytes})
	}
	return snapshot
}

func (n *session) status() status.Session {
	service, settings := n.service.view(), n.record.Settings
	described := status.Session{
		ID: strconv.Itoa(n.id), ServiceID: strconv.Itoa(n.service.id), Provider: n.provider,
		State:      map[xmb.SessionState]string{xmb.StateIdle: "idle", xmb.StateAnnounced: "announced", xmb.StateActive: "active"}[n.record.State],
		IngestMode: string(cmp.Or(filesOf(settings).IngestMode, xmb.IngestPull)),
		Group:      n.delivery.Group.String(), TSI: n.delivery.TSI, Rate: n.currentClass().Limit,
		Counters: n.counters, FileCount: len(n.files), Reporting: n.tallies.roster.size(), Failing: n.tallies.roster.failing,
	}
	if n.delivery.tunnel.IsValid() {
		described.Tunnel = n.delivery.tunnel.String()
	}
	if len(service.Names) > 0 {
		described.Name = service.Names[0]
	}
	if n.over(time.Now()) {
		described.State = "terminated"
	}
	if described.IngestMode == string(xmb.IngestPush) {
		described.PushURL = n.server.cfg.BaseURL + n.pushPath + "/"
	}
	if settings.MC != nil {
		described.Priority = n.delivery.class.Level
	}
	if n.channel != nil {
		addCounters(&described.Counters, n.channel.counters())
	}
	return described
}

// filesByInterest puts files on air first, then those in trouble, those to come by priority, and the newest sent.
func (n *session) filesByInterest() []*file {
	var onAir, troubled, waiting, sent []*file
	for _, f := range n.filesInOrder() {
		switch finished := n.finished(f); {
		case f.started && !finished:
			onAir = append(onAir, f)
		case n.troubled(f):
			troubled = append(troubled, f)
		case finished:
			sent = append(sent, f)
		default:
			waiting = append(waiting, f)
		}
	}
	slices.SortStableFunc(waiting, func(a, b *file) int { return cmp.Compare(b.Entry.Priority, a.Entry.Priority) })
	slices.Reverse(sent)
	return slices.Concat(onAir, troubled, waiting, sent)
}

func (n *session) troubled(f *file) bool { return f.receptions.failures > 0 || n.errorOf(f) != "" }

func (n *session) fileStatuses(files []*file) []status.File {
	progress := map[string]float64{}
	if n.channel != nil && slices.ContainsFunc(files, func(f *file) bool { return f.started && !n.finished(f) }) {
		for _, p := range n.channel.sender.Progress() {
			progress[p.Location] = float64(p.Sent) / float64(max(p.Total, 1))
		}
	}
	list := make([]status.File, len(files))
	for i, f := range files {
		list[i] = n.fileStatus(f, progress[f.Location])
	}
	return list
}

func (n *session) fileStatus(f *file, progress float64) status.File {
	described := status.File{
		Location: f.Location, State: string(n.statusOf(f)), Size: cmp.Or(f.Size, f.Entry.Size), Progress: progress,
		Round: f.RoundsDone + 1, Rounds: n.rounds(f), Priority: f.Entry.Priority, FEC: f.code,
		Confirmed: f.receptions.count, Failed: f.receptions.failures, Receivers: []status.Receiver{}, Error: n.errorOf(f),
	}
	if n.finished(f) {
		described.Round, described.Progress = described.Rounds, 1
	} else if f.fault != "" && !f.offered || f.lacking() != nil {
		described.State = "failed"
	}
	for _, r := range f.receptions.recent {
		described.Receivers = append(described.Receivers, r.Receiver)
	}
	return described
}

// complain logs a fault, and keeps it for the provider's status. Session 0 is none.
func (s *Server) complain(provider string, session int, format string, args ...any) {
	s.cfg.Logger.Warn("delivery problem", "provider", provider, "session", session, "problem", fmt.Sprintf(format, args...))
	shown := slices.Clone(args)
	for i, arg := range shown {
		if err, ok := arg.(error); ok {
			shown[i] = database.Conceal(err)
		}
	}
	fault := status.Error{Time: time.Now(), Message: fmt.Sprintf(format, shown...)}
	if session != 0 {
		fault.SessionID = strconv.Itoa(session)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	a := s.account(provider)
	a.errors = append(a.errors[max(0, len(a.errors)+1-status.MaxErrors):], fault)
}

func addCounters(sum *status.Counters, c status.Counters) {
	sum.Packets += c.Packets
	sum.WireBytes += c.WireBytes
	sum.FECBytes += c.FECBytes
	sum.IngestedFiles += c.IngestedFiles
	sum.IngestedBytes += c.IngestedBytes
	sum.IngestErrors += c.IngestErrors
	sum.SentFiles += c.SentFiles
	sum.RepairRequests += c.RepairRequests
	sum.RepairRefused += c.RepairRefused
	sum.RepairUnicastBytes += c.RepairUnicastBytes
	sum.RepairMulticastBytes += c.RepairMulticastBytes
	sum.Reports += c.Reports
}
