package repairserver

import "time"

const (
	slack      = 10 * time.Millisecond // for connecting and scheduling
	maxQuiet   = 50 * time.Millisecond
	maxLinger  = 200 * time.Millisecond
	maxOverrun = 500 * time.Millisecond
	maxBackoff = 30 * time.Second
	// A gathering stays open a further millisecond for this many bytes that one
	// receiver lacks: the more is at stake, the more a straggler's download costs.
	lingerBytes = 100_000
)

// Window decides when a gathering closes. Times count from its first request.
type Window struct {
	Backoff   time.Duration
	Receivers int // 0 if not known

	closes time.Duration
}

// Ask notes that at some time the given number of receivers have asked, the last
// for so many bytes. It returns when the gathering now closes.
func (w *Window) Ask(at time.Duration, askers int, bytes int64) time.Duration {
	if w.Receivers > 0 && askers >= w.Receivers {
		w.closes = at
		return at
	}
	backoff := min(max(w.Backoff, 0), maxBackoff)
	linger := min(time.Duration(bytes/lingerBytes)*time.Millisecond, maxLinger)
	// While requests keep coming, the receivers are spread wider than the back-off.
	end := max(backoff, at+min(backoff, maxQuiet)) + slack + linger
	w.closes = min(max(w.closes, end), backoff+maxOverrun)
	return w.closes
}
