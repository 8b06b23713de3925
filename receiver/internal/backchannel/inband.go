package backchannel

import (
	"example.com/flutecast/flute/repair"
)

// Update takes procedures that came within the session (TS 26.346 annex L.2.7).
// Anyone on the network could have sent them, so, like an FDT, they add no host to
// those that may be contacted. A Flutecast sender sends none: there, such a file is only content.
func (l *Link) Update(p repair.Procedures, version int) {
	if l.servers.Base != "" || version != 0 && version < l.version {
		return
	}
	old := l.procedures
	p.Base = ""
	l.procedures, l.version = p, max(version, l.version)
	l.servers.Repair, l.servers.Report = p.RepairURIs, p.ReportURIs
	l.cancelled = len(p.RepairURIs) == 0 && (l.cancelled || len(old.RepairURIs) > 0)
	if p.SamplePercentage != old.SamplePercentage || p.ReportType != old.ReportType {
		l.reports.sampled = p.Sampled(nil)
	}
	if len(p.ReportURIs) == 0 {
		l.reports.drop()
	}
	if l.cancelled {
		for _, r := range l.due {
			r.stage = notDue
		}
		l.due = nil
	}
	if l.cancelled || p.RepairOffset != old.RepairOffset || p.RepairWindow != old.RepairWindow { // clause 9.3.4.4
		l.backOffs++
		l.asking = false
		l.backOff()
	}
}
