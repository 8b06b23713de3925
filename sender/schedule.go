package sender

import (
	"sync"
	"time"

	"example.com/flutecast/flute"
)

// An announced stop is this far past the expected end, and is put off again when half of that is left.
const scheduleMargin = time.Hour

// schedule is the stop time in the announcement. Nobody knows when a transfer
// will end, and a standard device leaves at the stop, so it errs on the late side.
// The close flags tell a device of the real end.
type schedule struct {
	mu      sync.Mutex
	stop    time.Time
	version int
}

// at returns the stop, and the version of the announcement that has it.
func (s *schedule) at(now time.Time, expected time.Duration) (stop time.Time, version int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if now = now.Round(0); s.stop.Sub(now) < scheduleMargin/2 {
		s.stop = now.Add(expected + scheduleMargin)
		s.version++
	}
	return s.stop, s.version
}

// announcedStop is zero for a session that only its user ends, and outside the 3gpp
// profile, where the clocks of sender and receiver need not agree.
func (s *Sender) announcedStop() (stop time.Time, version int) {
	t := s.transfer.Load()
	if t == nil || t.Rounds == flute.Forever || !s.cfg.FEC.MBMS {
		return time.Time{}, 0
	}
	round := t.Interval.Seconds()
	if rate := s.pacer.Rate(); rate > 0 {
		round += 2 * 8 * float64(t.inputs.Bytes) / float64(rate) // twice, for headers and repair
	}
	const longest = 10 * 365 * 24 * time.Hour
	return s.service.schedule.at(time.Now(), time.Duration(min(round*float64(t.Rounds), longest.Seconds()))*time.Second)
}
