package receiver

import (
	"time"

	"example.com/flutecast/flute"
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

func (r *Receiver) postpone(d *description, g *origin, f *flute.File) {
	p := r.postponed[d.path]
	if p == nil || p.key != d.key() {
		if len(r.postponed) >= maxLive {
			return
		}
		p = &postponement{key: d.key(), pause: pauseAfterFailure}
		r.postponed[d.path] = p
	}
	if p.offers == nil {
		p.offers, p.due = map[*origin]flute.File{}, r.now.Add(p.pause)
	}
	p.offers[g] = *f
}

// postponeObject takes an object's descriptions from it, for a later try, unless another version has come.
func (r *Receiver) postponeObject(o *object) {
	if o.outdated.Load() || r.overruled(o) {
		return
	}
	for _, g := range o.origins {
		r.postpone(&o.description, g, &o.file)
	}
	for _, b := range o.bindings {
		r.postpone(&o.description, b.origin, b.file)
		b.session.Finish(b.file)
	}
	o.bindings = nil
}

func (r *Receiver) retryPostponed() {
	for path, p := range r.postponed {
		if r.now.Before(p.due) {
			continue
		}
		offers := p.offers
		if offers == nil {
			delete(r.postponed, path)
			continue
		}
		p.offers, p.pause, p.due = nil, min(2*p.pause, longestPause), r.now.Add(longestPause)
		for g, f := range offers {
			if g.closed {
				continue
			}
			if g.session != nil {
				r.machine.Reopen(g.session, &f)
			}
			if r.online() && g.servers.Base != "" && g.catalog.failures == 0 {
				r.takeListed(g, &f)
			}
		}
	}
}
