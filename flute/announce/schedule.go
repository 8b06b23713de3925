package announce

import (
	"strings"
	"time"

	"example.com/flutecast/flute/internal/xmlval"
)

// period is a sessionSchedule after its override.
type period struct {
	sdp         string // "" is every session of the service
	start, stop time.Time
	cancelled   bool
}

func (b *bundle) schedule(service serviceXML) (periods []period, fileEnds map[string]time.Time, _ error) {
	if service.Schedule == nil {
		return nil, nil, nil
	}
	document, err := b.body(service.Schedule.URI)
	if err != nil || document == nil {
		return nil, nil, err
	}
	var schedule scheduleXML
	if err := xmlval.Unmarshal(document, &schedule); err != nil {
		return nil, nil, err
	}
	for _, s := range schedule.Services {
		if id := strings.TrimSpace(s.ID); id != "" && id != strings.TrimSpace(service.ID) {
			continue
		}
		fileEnds = s.addFileEnds(fileEnds)
		overrides := map[string]overrideXML{}
		for _, o := range s.Overrides {
			overrides[strings.TrimSpace(o.Index)] = o
		}
		for _, x := range s.Periods {
			p, err := x.period(overrides[strings.TrimSpace(x.Index)])
			if err != nil {
				return nil, nil, err
			}
			periods = append(periods, p)
		}
	}
	return periods, fileEnds, nil
}

// addFileEnds passes over a time that it cannot read, as repair has other cues.
func (s serviceScheduleXML) addFileEnds(ends map[string]time.Time) map[string]time.Time {
	for _, f := range s.Files {
		location := strings.TrimSpace(f.URI)
		for _, delivery := range f.Deliveries {
			if end, err := parseTime(delivery.End); err == nil && end.After(ends[location]) {
				if ends == nil {
					ends = map[string]time.Time{}
				}
				ends[location] = end
			}
		}
	}
	return ends
}

func (x periodXML) period(override overrideXML) (p period, err error) {
	p.sdp = strings.TrimSpace(x.SDP)
	if x.Recurs != "" { // an override touches one occurrence only
		x.Stop = x.RecursTill
	} else if p.cancelled = xmlval.Bool(override.Cancelled, false); override.Start != "" {
		x.Start, x.Stop = override.Start, override.Stop
	}
	if p.start, err = parseTime(x.Start); err != nil {
		return p, err
	}
	p.stop, err = parseTime(x.Stop)
	return p, err
}

// applySchedule gives a session the span of its periods in place of the SDP's
// times. It reports false if they are all cancelled.
func applySchedule(s *Session, sdp string, periods []period) bool {
	scheduled, live := false, false
	for _, p := range periods {
		if p.sdp != "" && p.sdp != sdp {
			continue
		}
		if scheduled = true; p.cancelled {
			continue
		}
		if !live || p.start.Before(s.Start) {
			s.Start = p.start
		}
		if !live || p.stop.IsZero() || !s.Stop.IsZero() && p.stop.After(s.Stop) {
			s.Stop = p.stop
		}
		live = true
	}
	return live || !scheduled
}
