package receiver

import (
	"fmt"
	"net/netip"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/repairwire"
	"example.com/flutecast/internal/span"
	"example.com/flutecast/receiver/internal/backchannel"
	"example.com/flutecast/receiver/internal/store"
)

// catalogLifetime is how long a description from a catalog holds.
const catalogLifetime = time.Hour

// origin is one sender's session. It ties that session's unfinished files to
// its record in the store and to its link on the back channel.
type origin struct {
	in       *intake
	link     *backchannel.Link
	transfer *store.Transfer
	objects  map[*object]struct{}
	schedule fileSchedule
	trees    *trees
	stream   *inflow // the last that it has sent a piece of
	dialect  fec.Dialect
	tried    fec.Dialect // with which the objects were last retried
}

func newOrigin(in *intake, procedures repair.Procedures, source netip.Addr, tsi uint64) *origin {
	g := &origin{in: in, objects: map[*object]struct{}{}, dialect: in.dialect}
	g.link, g.transfer = in.agent.Link(procedures, source, tsi, g), in.store.Begin(g, tsi)
	g.trees = &trees{origin: g}
	return g
}

// described takes a file that an FDT describes.
func (g *origin) described(s *flute.Session, f *flute.File) flute.Object {
	g.link.Described(s)
	if p, is := g.in.streams.admit(g, f); p != nil {
		p.session = s
		return p
	} else if is {
		return nil
	}
	o := g.in.admit(g, f, false)
	if o == nil {
		return nil
	}
	g.link.Admitted()
	b := &binding{object: o, origin: g, session: s, file: f}
	o.bindings = append(o.bindings, b)
	return b
}

// Listed implements backchannel.Listener: it has what is missing of a sent file repaired.
func (g *origin) Listed(f *flute.File) {
	var due *backchannel.Repair
	if p, is := g.in.streams.admit(g, f); p != nil {
		due = &p.repair
	} else if is {
		return
	} else if o := g.in.admit(g, f, true); o != nil {
		due = &o.repair
	} else {
		return
	}
	if s := g.link.Session(); s != nil { // for the packets that wait for a description, and for multicast repair
		now := g.in.loop.Now()
		g.in.machine.Describe(s, f, now.Add(catalogLifetime), now)
	}
	due.Soon(g.link)
}

// Restarted implements backchannel.Listener.
func (g *origin) Restarted() {
	if g.transfer.Restart(); g.stream != nil && g.stream.over() {
		g.stream = nil
	}
	*g.trees = trees{origin: g}
	g.in.postponed.dropFrom(g)
	for o := range g.objects { // the new run may not have them
		o.unoffer(g)
		o.repair.Soon(g.link)
	}
}

// Confirmed implements backchannel.Listener.
func (g *origin) Confirmed() span.Set { return g.transfer.Confirmed() }

// Withdrawn implements backchannel.Listener.
func (g *origin) Withdrawn(location string) {
	g.transfer.Release(location)
	g.in.hurry = true
}

// Run implements store.Sender.
func (g *origin) Run() string { return repairwire.Series(g.link.Epoch()) }

// Resumable implements store.Sender.
func (g *origin) Resumable() bool { return g.Run() != g.link.Epoch() }

// Present implements store.Sender.
func (g *origin) Present() bool {
	return g.link.Sending(repairwire.QuietAfter) || g.link.Announced() && g.link.Reachable()
}

// Offers implements store.Sender.
func (g *origin) Offers(path, location string) bool { return g.link.Offers(path, location) }

// explain notes that a file was not delivered, and tells the sender why. It reports whether that is news to the user.
func (g *origin) explain(d *store.Description, status Status, err error) bool {
	news := g.transfer.Settle(d, false)
	if news.Sender {
		g.link.Explain(&d.File, reason(status, err))
	}
	return news.User
}

func reason(status Status, err error) string { return fmt.Sprintf("%s: %v", status, err) }

// Unfinished implements backchannel.Listener.
func (g *origin) Unfinished() (its, all int) {
	return len(g.objects) + g.stream.unfinished(), g.in.live
}

// AllDescribed implements backchannel.Listener.
func (g *origin) AllDescribed() bool {
	const listing = 1 // counts as a file, and is delivered last
	tally := g.transfer.Tally()
	return tally.Delivered+tally.Failed+len(g.objects)+listing >= g.link.Total()
}

func (g *origin) tick() {
	if g.dialect != g.tried {
		g.tried = g.dialect
		for o := range g.objects {
			o.retryDialect()
		}
	}
	g.repairEnded()
	g.trees.advance()
	if quiet := g.link.Tick(); quiet {
		for o := range g.objects {
			o.repair.Soon(g.link)
		}
		if g.stream != nil {
			g.stream.repairBefore(g.stream.newest + 1)
		}
	}
}

func (g *origin) close() {
	for o := range g.objects {
		o.detach(g)
	}
	g.link.Close()
	g.transfer.End()
}
