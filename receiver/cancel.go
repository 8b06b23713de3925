package receiver

import (
	"errors"
	"slices"

	"example.com/flutecast/internal/repairwire"
	"example.com/flutecast/receiver/internal/store"
)

var errCancelled = errors.New("the sender cancelled the file")

// Cancelled implements backchannel.Listener: it ends those files, unless another session sends them too.
func (g *origin) Cancelled(tois repairwire.Cancelled) {
	for o := range g.objects {
		if o.phase == receiving {
			o.cancel(g, tois)
		}
	}
	in := g.in
	for location, p := range in.postponed {
		f, offered := p.offers[g]
		if !offered || !tois.Has(f.TOI) {
			continue
		}
		if delete(p.offers, g); len(p.offers) == 0 {
			delete(in.postponed, location)
			in.store.DropWork(p.path)
			in.results.add(in.result(&store.Description{File: f, Path: p.path, TSI: g.transfer.TSI()}, Incomplete, errCancelled))
		}
	}
}

func (o *object) cancel(g *origin, tois repairwire.Cancelled) {
	gone := func(f offer) bool { return f.origin == g && tois.Has(f.toi) }
	// A restarted sender has made no offer yet, but one that lists cancellations keeps its TOIs.
	restarted := len(o.offers) == 0 && len(o.origins) == 1 && tois.Has(o.File.TOI)
	if !restarted && !slices.ContainsFunc(o.offers, gone) {
		return
	}
	for _, f := range o.offers {
		if gone(f) { // with no report, which could be taken for one on the file's next sending
			g.transfer.Settle(o.as(f), false)
		}
	}
	if o.offers = slices.DeleteFunc(o.offers, gone); len(o.offers) == 0 {
		o.in.results.add(o.result(Incomplete, o.in.output.refused(o.File.Location, errCancelled)))
		o.discard()
	}
}
