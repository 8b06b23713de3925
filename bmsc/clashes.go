package bmsc

// A receiver stores a file under its location's path, without host or query. Two
// locations that need one path cannot both be delivered, so the later one is refused.

import (
	"fmt"
	"net/http"
	"time"

	"example.com/flutecast/bmsc/internal/paths"
	"example.com/flutecast/xmb"
)

// period is when a session is active, in Unix seconds. A stop of 0 is never.
type period struct{ start, stop int64 }

func periodOf(settings xmb.Session) *period { return &period{settings.Start, settings.Stop} }

// overlaps looks only at what is still to come.
func (p *period) overlaps(other *period) bool {
	from := max(p.start, other.start, time.Now().Unix())
	return (p.stop == 0 || from < p.stop) && (other.stop == 0 || from < other.stop)
}

func clash(location, other string) string {
	return fmt.Sprintf("%.200q cannot be stored beside %.200q at a receiver, which goes by the path without host or query", location, other)
}

// checkClashes refuses two entries that clash, and a new entry that clashes with another file.
// A pair that an earlier release took stays acceptable, or its session could not be changed.
func (n *session) checkClashes(property string, list []xmb.File, during *period) error {
	var earlier paths.Index[int]
	for i, entry := range list {
		location := displayURL(entry)
		isNew := n.files[location] == nil
		for _, other := range earlier.Clashes(location) {
			if isNew || n.files[other.Location] == nil {
				return xmb.Errorf(http.StatusBadRequest, "%s[%d]: %s; give it or entry %d another file-display-url", property, i, clash(location, other.Location), other.Owner)
			}
		}
		earlier.Add(i, location)
		if !isNew {
			continue
		}
		if err := n.checkPath(location, during, func(f *file) bool { return !f.pushed() }); err != nil {
			return xmb.Errorf(http.StatusConflict, "%s[%d]: %v", property, i, err)
		}
	}
	return nil
}

// checkPath refuses a location that clashes with a file of this session that is neither sent nor
// leaving. Other sessions count if receivers join them together with this one, as on the SACH.
func (n *session) checkPath(location string, during *period, leaving func(*file) bool) error {
	for _, claim := range n.service.paths.Clashes(location) {
		if other := claim.Owner; other != n {
			if n.service.view().AnnouncementMode == xmb.AnnounceSACH && during.overlaps(other.period.Load()) {
				return fmt.Errorf("%s; session %d of this service holds that file", clash(location, claim.Location), other.id)
			}
		} else if f := n.files[claim.Location]; !n.finished(f) && !leaving(f) {
			return fmt.Errorf("%s; that file is still to be sent", clash(location, claim.Location))
		}
	}
	return nil
}

// supersede drops the sent files whose place a new one takes, so that repair cannot bring them back.
func (n *session) supersede(location string) {
	for _, claim := range n.service.paths.Clashes(location) {
		if f := n.files[claim.Location]; claim.Owner == n && f.pushed() && n.finished(f) {
			n.drop(f)
		}
	}
}
