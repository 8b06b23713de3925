package receiver

import (
	"os"
	"strings"
	"time"

	"example.com/flutecast/flute/announce"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/receiver/internal/store"
)

// What another BM-SC says beside its FDTs: procedures and schedules that travel
// as files of the session (TS 26.346 annex L.2.8), and the ends of files (clause 9.3.2).

// readInBand applies a delivered file that is such a fragment. Having been
// delivered, it has passed the same checks as any file, signature included.
func (g *origin) readInBand(d *store.Description) {
	if !strings.HasPrefix(strings.ToLower(d.File.ContentType), "application/mbms-") {
		return
	}
	path := g.in.store.Path(d.Path)
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() || info.Size() > repair.MaxDocument {
		return
	}
	var update announce.Update
	content, err := os.ReadFile(path)
	if err == nil {
		update, err = announce.ParseUpdate(d.File.ContentType, content)
	}
	if err != nil {
		g.in.log.Warn("cannot use what the session says of itself", "path", d.Path, "error", err)
	}
	if update.Procedures != nil {
		g.link.Update(*update.Procedures, update.Version)
	}
	if update.FileEnds != nil {
		g.schedule.set(update.FileEnds)
	}
}

// fileSchedule is the ends of transmission that are still to come.
type fileSchedule struct {
	ends map[string]time.Time // by location
	next time.Time            // none is earlier
}

func (s *fileSchedule) set(ends map[string]time.Time) { *s = fileSchedule{ends: ends} }

// repairEnded starts the repair of the files whose end has passed since the last call.
func (g *origin) repairEnded() {
	s, now := &g.schedule, g.in.loop.Now()
	if len(s.ends) == 0 || now.Before(s.next) {
		return
	}
	for o := range g.objects {
		if end, ok := s.ends[o.File.Location]; ok && !end.After(now) {
			o.repair.Soon(g.link)
		}
	}
	// The map may be another session's too, so it is not changed.
	rest := fileSchedule{ends: map[string]time.Time{}}
	for location, end := range s.ends {
		if end.After(now) {
			if rest.ends[location] = end; rest.next.IsZero() || end.Before(rest.next) {
				rest.next = end
			}
		}
	}
	*s = rest
}
