package flute

import "time"

// StepClock says that the wall clock was set forward or back by d, beyond the
// time that has passed. Descriptions then keep the lifetime that they had left.
func (r *Receiver) StepClock(d time.Duration) {
	step := int64(d.Round(time.Second) / time.Second)
	for _, s := range r.sessions {
		for _, e := range s.entries.all() {
			e.expires = expiryAt(int64(e.expires) + step)
		}
		for location, v := range s.versions {
			v.expires = expiryAt(int64(v.expires) + step)
			s.versions[location] = v
		}
		for id, instance := range s.read {
			instance.expires += step
			s.read[id] = instance
		}
		s.sweepAt = time.Time{}
	}
}
