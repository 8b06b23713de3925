package receiver

import (
	"iter"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/receiver/internal/store"
)

const (
	// firstPause is the time before a file is tried again. It doubles up to
	// longestPause, so that a receiver that can never store a file does not keep its sender busy.
	firstPause   = 5 * time.Second
	longestPause = 5 * time.Minute
	// A try that only looks at the folder costs the sender nothing, and needs only this much time of its own.
	pausePerLook = time.Millisecond
)

// postponement is a version that this machine could not take or store just then.
// Neither a repeated FDT nor the catalog would bring it up again.
type postponement struct {
	key    uint64
	path   string
	offers map[*origin]flute.File // empty during a try
	held   int64                  // the most symbols that any try had
	pause  time.Duration
	due    time.Time
}

// postponements are by location.
type postponements map[string]*postponement

// add plans another try. held is the symbols that this one had, or 0 if it took none.
func (all postponements) add(d *store.Description, g *origin, f *flute.File, held int64, now time.Time) {
	p := all[f.Location]
	if p == nil || p.key != d.Key() {
		if len(all) >= maxLive {
			g.link.Relist()
			return
		}
		p = &postponement{key: d.Key(), path: d.Path, pause: firstPause}
		all[f.Location] = p
	}
	if p.offers == nil {
		p.offers, p.due = map[*origin]flute.File{}, now.Add(max(firstPause/2, time.Duration(len(all))*pausePerLook))
		if held > 0 {
			p.due, p.pause = now.Add(p.pause), min(2*p.pause, longestPause)
		}
	}
	p.offers[g], p.held = *f, max(p.held, held)
}

// held returns how far earlier tries of a version came.
func (all postponements) held(d *store.Description) int64 {
	if p := all[d.File.Location]; p != nil && p.key == d.Key() {
		return p.held
	}
	return 0
}

// drop forgets a version that has been delivered.
func (all postponements) drop(d *store.Description) {
	if p := all[d.File.Location]; p != nil && p.key == d.Key() {
		delete(all, d.File.Location)
	}
}

// dropOthers forgets a version that this one replaces.
func (all postponements) dropOthers(d *store.Description) {
	if p := all[d.File.Location]; p != nil && p.key != d.Key() {
		delete(all, d.File.Location)
	}
}

// dropFrom forgets what a session offered.
func (all postponements) dropFrom(g *origin) {
	for _, p := range all {
		delete(p.offers, g)
	}
}

// due yields the files whose next try has come, for each session that offered
// them. With hurry, that has come for all whose tries cost the sender nothing.
func (all postponements) due(now time.Time, hurry bool) iter.Seq2[*origin, *flute.File] {
	return func(yield func(*origin, *flute.File) bool) {
		for location, p := range all {
			if now.Before(p.due) && (!hurry || p.held > 0 || p.offers == nil) {
				continue
			}
			offers := p.offers
			if offers == nil {
				delete(all, location)
				continue
			}
			p.offers, p.due = nil, now.Add(longestPause)
			for g, f := range offers {
				if g.link.Awaited() { // until it answers again
					if p.offers == nil {
						p.offers, p.due = map[*origin]flute.File{}, now.Add(firstPause/2)
					}
					p.offers[g] = f
				}
				if !g.link.Closed() && !yield(g, &f) {
					return
				}
			}
		}
	}
}
