package bmsc

import (
	"net/url"
	"slices"
	"strings"
	"time"

	"example.com/flutecast/internal/status"
)

// focus is the snapshot behind the console, whose cost does not depend on the files of other sessions.
func (s *Server) focus(provider string, focus status.Focus) status.Snapshot {
	s.awaitTallies(provider)
	snapshot := s.describe(provider, func(n *session, described *status.Session) {
		if described.ID == focus.Session {
			n.detail(described, focus)
		}
	})
	if focus.Session != "" {
		snapshot.Sessions = slices.DeleteFunc(snapshot.Sessions, func(n status.Session) bool { return n.Detail == nil })
	}
	return snapshot
}

func (n *session) detail(described *status.Session, focus status.Focus) {
	settings := &n.record.Settings
	d := &status.Detail{AnnouncementURL: n.repairURL() + "/" + saFileName, Start: time.Unix(settings.Start, 0).UTC(), Closes: n.closesAt().UTC()}
	if settings.Stop != 0 {
		d.Stop = time.Unix(settings.Stop, 0).UTC()
	}
	for _, f := range n.files {
		if f.RoundsDone > 0 {
			d.SentFiles++
		}
		if n.troubled(f) {
			d.FailedFiles++
		} else if f.receptions.count >= max(described.Reporting, 1) {
			d.ConfirmedFiles++
		}
	}
	files := n.filesByInterest()
	if matches := finder(focus.Files.Find); focus.Files.Find != "" {
		files = slices.DeleteFunc(files, func(f *file) bool {
			name, _ := url.PathUnescape(f.Location) // if that fails, the location is the name
			return !matches(name) && !matches(f.Location)
		})
	}
	files, d.FilePage = pageOf(files, focus.Files.From)
	d.Receivers, d.ReceiverPage = n.tallies.roster.page(focus.Receivers)
	described.Files, described.Detail = n.fileStatuses(files), d
}

func finder(part string) func(string) bool {
	part = strings.ToLower(part)
	return func(name string) bool { return part == "" || strings.Contains(strings.ToLower(name), part) }
}

func pageOf[T any](rows []T, from int) ([]T, status.Paging) {
	if from >= len(rows) {
		from = max(len(rows)-1, 0) / status.PageRows * status.PageRows
	}
	return rows[from:min(from+status.PageRows, len(rows))], status.Paging{From: from, Rows: status.PageRows, Found: len(rows)}
}
