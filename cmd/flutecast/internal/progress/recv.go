package progress

import (
	"fmt"
	"time"

	"example.com/flutecast/receiver"
)

// restAfter is how long nothing must come before the next file counts as another transfer.
const restAfter = 2 * time.Second

// Recv follows a receiver.
type Recv struct {
	before      receiver.Stats // when the present transfer began
	last        receiver.Stats
	movedAt     time.Time
	total       int64 // of the files that were described by grewAt
	grewAt      time.Time
	speed, rate speedometer
}

func taken(s receiver.Stats) int64 { return s.ReceivedBytes + s.RepairedBytes }

// Sample returns the display for this moment.
func (r *Recv) Sample(now time.Time, s receiver.Stats) Overall {
	if taken(s) != taken(r.last) || s.Delivered != r.last.Delivered || s.CurrentBytes != r.last.CurrentBytes || s.Active > r.last.Active {
		r.movedAt = now
	}
	if s.Current == "" { // between two files
		s.Current = r.last.Current
	}
	r.last = s
	still := now.Sub(r.movedAt)
	if s.Active == 0 && (still >= restAfter || taken(s) == taken(r.before)) {
		*r = Recv{before: s, last: s}
		r.last.Current = ""
		if s.Delivered == 0 {
			return Overall{Title: "Waiting for a sender."}
		}
		return Overall{Title: fmt.Sprintf("Waiting for more, after %s.", Count(s.Delivered, "file"))}
	}

	o := Overall{Title: FileName(s.Current), Done: taken(s) - taken(r.before)}
	o.Total = o.Done + s.MissingBytes
	if done := s.Delivered - r.before.Delivered; done+s.Active > 1 {
		o.Aside = fmt.Sprintf("%d of %d files so far", done, done+s.Active)
		// A tree is described a part at a time, and the time left of one part would mislead.
		if o.Total > r.total+r.total/100 {
			r.total, r.grewAt = o.Total, now
		}
		if now.Sub(r.grewAt) < restAfter && o.Done > 0 {
			o.Total = 0
		}
	} else if s.Active == 1 { // this counts what an earlier run has left, too
		o.Done, o.Total = s.CurrentBytes, max(s.CurrentSize, 0)
	}
	if s.Current == "" {
		o.Title = "Waiting for the start of a stream."
	}
	o.Speed, o.Rate = r.speed.read(now, o.Done, speedSpan), r.rate.read(now, taken(s), rateSpan)
	switch {
	case s.Active > 0 && s.MissingBytes == 0 && s.CurrentSize >= 0:
		o.Aside = "checking and storing"
	case still >= restAfter:
		o.Aside = fmt.Sprintf("nothing for %v", still.Truncate(time.Second))
	}
	return o
}
