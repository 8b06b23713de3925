package receiver

import (
	"net/netip"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/receiver/internal/backchannel"
	"example.com/flutecast/receiver/internal/store"
)

// catalogLifetime is how long a description from a catalog holds.
const catalogLifetime = time.Hour

// origin is one sender's session. It ties that session's unfinished files to
// its record in the store and to its link on the back channel.
type origin struct {
	in       *intake
	tsi      uint64
	link     *backchannel.Link
	transfer store.Transfer
	objects  map[*object]struct{}
	schedule fileSchedule
	dialect  fec.Dialect
	tried    fec.Dialect // with which the objects were last retried
}

func newOrigin(in *intake, procedures repair.Procedures, source netip.Addr, tsi uint64) *origin {
	g := &origin{in: in, tsi: tsi, objects: map[*object]struct{}{}, dialect: in.dialect}
	g.link = in.agent.Link(procedures, source, tsi, g)
	return g
}

// described takes a file that an FDT describes.
func (g *origin) described(s *flute.Session, f *flute.File) flute.Object {
	g.link.Described(s)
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
	o := g.in.admit(g, f, true)
	if o == nil {
		return
	}
	if s := g.link.Session(); s != nil { // for the packets that wait for a description, and for multicast repair
		now := g.in.loop.Now()
		g.in.machine.Describe(s, f, now.Add(catalogLifetime), now)
	}
	o.repair.Soon(g.link)
}

// Restarted implements backchannel.Listener.
func (g *origin) Restarted() { g.transfer.Restart() }

// Unfinished implements backchannel.Listener.
func (g *origin) Unfinished() (its, all int) { return len(g.objects), g.in.live }

// multicast reports whether an FDT has described this very transmission of a listed file.
func (g *origin) multicast(f *flute.File) bool {
	if g.link.Session() == nil {
		return false
	}
	toi, ok := g.link.Session().Newest(f.Location)
	return ok && toi == f.TOI
}

func (g *origin) tick() {
	if g.dialect != g.tried {
		g.tried = g.dialect
		for o := range g.objects {
			o.retryDialect()
		}
	}
	g.repairEnded()
	if quiet := g.link.Tick(); quiet {
		for o := range g.objects {
			o.repair.Soon(g.link)
		}
	}
}

func (g *origin) close() {
	for o := range g.objects {
		o.detach(g)
	}
	g.link.Close()
}
