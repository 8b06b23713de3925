package receiver

import (
	"iter"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/receiver/internal/store"
)

// longestPause bounds the time between tries, which doubles. So a receiver that
// can never store a file does not keep its sender busy.
const longestPause = 5 * time.Minute

// postponement is a version that this machine could not take or store just then.
// Neither a repeated FDT nor the catalog would bring it up again.
type postponement struct {
	key    uint64
	offers map[*origin]flute.File // empty during a try
	pause  time.Duration
	due    time.Time
}

// postponements are by path.
type postponements map[string]*postponement

func (all postponements) add(d *store.Description, g *origin, f *flute.File, now time.Time) {
	p := all[d.Path]
	if p == nil || p.key != d.Key() {
		if len(all) >= maxLive {
			return
		}
		p = &postponement{key: d.Key(), pause: pauseAfterFailure}
		all[d.Path] = p
	}
	if p.offers == nil {
		p.offers, p.due = map[*origin]flute.File{}, now.Add(p.pause)
	}
	p.offers[g] = *f
}

// drop forgets a version that has been delivered.
func (all postponements) drop(d *store.Description) {
	if p := all[d.Path]; p != nil && p.key == d.Key() {
		delete(all, d.Path)
	}
}

// dropOthers forgets a version that this one replaces.
func (all postponements) dropOthers(d *store.Description) {
	if p := all[d.Path]; p != nil && p.key != d.Key() {
		delete(all, d.Path)
	}
}

// due yields the files whose next try has come, for each session that offered them.
func (all postponements) due(now time.Time) iter.Seq2[*origin, *flute.File] {
	return func(yield func(*origin, *flute.File) bool) {
		for path, p := range all {
			if now.Before(p.due) {
				continue
			}
			offers := p.offers
			if offers == nil {
				delete(all, path)
				continue
			}
			p.offers, p.pause, p.due = nil, min(2*p.pause, longestPause), now.Add(longestPause)
			for g, f := range offers {
				if !g.link.Closed() && !yield(g, &f) {
					return
				}
			}
		}
	}
}
