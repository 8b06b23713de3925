package receiver

import (
	"slices"
	"time"
)

// abandonedAfter is how long a file must have stood still before its work may have to make room.
const abandonedAfter = 3 * time.Second

// setAsideAbandoned retires the unfinished files that nobody is sending, so that
// the store may evict their work. It reports whether there were any.
func (in *intake) setAsideAbandoned() (found bool) {
	now := in.loop.Now()
	if now.Sub(in.setAsideAt).Abs() < time.Second {
		return false
	}
	in.setAsideAt = now
	for _, o := range slices.Collect(in.all) {
		if o.phase != receiving || o.comparing || now.Sub(o.activeAt) < abandonedAfter {
			continue
		}
		coming := false
		for _, g := range o.origins {
			if g.link.Reachable() { // only its sender can tell whether it is still to come
				o.repair.Soon(g.link)
				coming = coming || !o.repair.Failing()
			} else {
				coming = coming || g.link.Sending(abandonedAfter) || o.repair.UnderWay() && !o.repair.Failing()
			}
		}
		if !coming {
			o.postpone()
			o.retire()
			found = true
		}
	}
	return found
}

// makeRoom reports whether it has freed enough of the disk for what an object lacks.
func (in *intake) makeRoom(o *object) bool {
	o.activeAt = in.loop.Now()
	in.setAsideAbandoned()
	return in.store.Evict(o.missingBytes())
}
