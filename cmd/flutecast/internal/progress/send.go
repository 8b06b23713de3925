package progress

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"example.com/flutecast/sender"
)

// limiterSamples is over how many samples the receiver that limits the rate is chosen,
// since the part changes hands many times a second among receivers that are alike.
const limiterSamples = 8

// Send follows a sender.
type Send struct {
	Rounds  int // as in sender.Transfer
	WaitFor int // as in sender.Config

	speed, rate speedometer
	limiters    []string
}

// Sample returns the display for this moment.
func (s *Send) Sample(now time.Time, l sender.Live) Sending {
	v := Sending{Overall: s.overall(l), want: s.WaitFor}
	if l.PayloadBytes+l.DoneBytes > 0 {
		v.Speed, v.Rate = s.speed.read(now, v.Done, speedSpan), s.rate.read(now, l.WireBytes+l.UnicastBytes, rateSpan)
	}
	limiter := s.limiter(l.Receivers)
	for _, r := range l.Receivers {
		at := standing{
			name: cmp.Or(r.Name, r.ID), address: r.Address.String(), bytes: r.Bytes, total: l.TotalBytes,
			loss: r.Loss, reason: r.Reason, state: receiving,
		}
		switch allSent := l.FilesDone == l.Files; {
		case r.Failed > 0:
			at.state = failed
		case allSent && r.Files == r.Of || r.Of > 0 && r.Files == r.Of && r.Of >= l.Files:
			at.state, at.bytes = done, cmp.Or(l.TotalBytes, r.Bytes)
		case r.Silent:
			at.state = silent
		case r.Left:
			at.state = behind
		case allSent && r.Bytes >= l.DoneBytes/4*3:
			at.state = finishing
		case r.ID == limiter:
			at.state = limits
		}
		if at.state != done && at.total > 0 { // only its word makes it 100%
			at.bytes = min(at.bytes, at.total-max(at.total/200, 1))
		}
		v.receivers = append(v.receivers, at)
	}
	return v
}

func (s *Send) overall(l sender.Live) Overall {
	o := Overall{Title: FileName(l.Location), Done: l.DoneBytes, Total: l.TotalBytes}
	switch {
	case l.Files == 0:
		return Overall{Title: "Reading what is to be sent."}
	case l.DoneBytes == 0 && l.FilesDone == 0 && len(l.Receivers) == 0 && s.WaitFor != 0:
		return Overall{Title: "Calling for receivers."}
	case l.Location == "" && l.FilesDone < l.Files:
		o.Title = "Reading the files."
	case l.Location == "" && (s.Rounds < 0 || s.Rounds > 1 && l.PayloadBytes < l.TotalBytes*int64(s.Rounds)):
		return Overall{Title: "Waiting for the next round."}
	case l.Location == "" && s.WaitFor != 0:
		o.Title = "All is sent; waiting for the receivers."
	case l.Location == "":
		o.Title = "All is sent; open for repair."
	}
	if l.Files > 1 && l.FilesDone < l.Files {
		o.Aside = fmt.Sprintf("file %d of %d", l.FilesDone+1, l.Files)
	}
	if s.Rounds == 1 || l.TotalBytes == 0 {
		return o
	}
	o.Done = max(o.Done, l.PayloadBytes)
	round := o.Done/l.TotalBytes + 1
	if s.Rounds > 1 {
		o.Aside, o.Total = fmt.Sprintf("round %d of %d", min(round, int64(s.Rounds)), s.Rounds), o.Total*int64(s.Rounds)
	} else { // a carousel
		o.Aside, o.Done = fmt.Sprint("round ", round), o.Done%l.TotalBytes
	}
	return o
}

// limiter returns the ID of the receiver that has limited the rate most often of late, or "".
func (s *Send) limiter(all []sender.LiveReceiver) (id string) {
	if i := slices.IndexFunc(all, func(r sender.LiveReceiver) bool { return r.Limits }); i >= 0 {
		id = all[i].ID
	}
	s.limiters = append(s.limiters[max(len(s.limiters)+1-limiterSamples, 0):], id)
	times := map[string]int{}
	for _, seen := range s.limiters {
		if times[seen]++; times[seen] > times[id] {
			id = seen
		}
	}
	return id
}
