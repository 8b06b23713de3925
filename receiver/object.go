package receiver

import (
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/receiver/internal/assemble"
	"example.com/flutecast/receiver/internal/backchannel"
	"example.com/flutecast/receiver/internal/store"
)

const (
	maxObjectOrigins = 8
	maxOffers        = 64
	// pauseAfterFailure keeps a failing disk from being tried with every packet.
	pauseAfterFailure = 5 * time.Second
)

type phase uint8

const (
	receiving phase = iota
	finishing
	closed
)

// object is one version of a file on its way in. Several sessions may feed it:
// a sender that was restarted carries on where the first left off.
type object struct {
	store.Description
	in       *intake
	name     string // of its work
	sequence uint64
	asm      *assemble.Assembly
	phase    phase
	outdated atomic.Bool // a later version has been published

	bindings []*binding
	origins  []*origin
	offers   []offer

	startedAt   time.Time
	activeAt    time.Time
	regained    int64 // symbols that an earlier try had too, and that are so no progress
	received    int64 // symbols
	repaired    int64 // bytes
	comparing   bool  // with a file that is already there
	pausedUntil time.Time
	told        Status // the failure already given to OnFile
	repair      backchannel.Repair
	filling
}

// offer is the name and number under which one session sends an object's file.
type offer struct {
	*origin
	location string
	toi      uint64
}

// as returns the file's description in an offer's terms.
func (o *object) as(f offer) *store.Description {
	d := o.Renamed(f.location, f.toi)
	return &d
}

// binding ties an object to its TOI in one session.
type binding struct {
	*object
	origin  *origin
	session *flute.Session
	file    *flute.File
}

// attach puts a new origin first, as the likeliest to answer. The longest silent makes room.
func (o *object) attach(g *origin, d *store.Description) {
	o.offers = slices.DeleteFunc(o.offers, func(f offer) bool { return f.origin == g && f.location == d.File.Location })
	if len(o.offers) < maxOffers {
		o.offers = append(o.offers, offer{g, d.File.Location, d.File.TOI})
		g.transfer.Claim(d)
	}
	if slices.Contains(o.origins, g) {
		return
	}
	if len(o.origins) == maxObjectOrigins {
		o.detach(slices.MinFunc(o.origins, func(a, b *origin) int { return a.link.LastHeard().Compare(b.link.LastHeard()) }))
	}
	o.origins, g.objects[o] = slices.Insert(o.origins, 0, g), struct{}{}
}

// unoffer forgets what a session has called the file.
func (o *object) unoffer(g *origin) {
	o.offers = slices.DeleteFunc(o.offers, func(f offer) bool {
		if f.origin == g {
			g.transfer.Unclaim(o.as(f))
		}
		return f.origin == g
	})
}

// onlyDescribedBy reports whether nothing has come of the file, and no other session has offered it.
func (o *object) onlyDescribedBy(g *origin) bool {
	return o.phase == receiving && o.startedAt.IsZero() && !o.comparing && len(o.origins) == 1 && o.origins[0] == g
}

func (o *object) missingBytes() int64 {
	held, total := o.asm.Held()
	return (total - held) * int64(o.File.OTI.SymbolLength)
}

func (o *object) detach(g *origin) {
	o.unoffer(g)
	delete(g.objects, o)
	o.origins = slices.DeleteFunc(o.origins, func(other *origin) bool { return other == g })
	o.in.unbound = append(o.in.unbound, o)
}

// Symbols implements flute.Object.
func (b *binding) Symbols(sbn, esi int, data []byte) {
	o := b.object
	if o.phase != receiving || o.repair.UnicastOnly() || o.paused() {
		return
	}
	if fresh, err := o.put(sbn, esi, data); err == nil {
		o.received += int64(fresh)
		o.in.receivedBytes += int64(min(fresh*o.File.OTI.SymbolLength, len(data)))
	}
}

// Ended implements flute.Object.
func (b *binding) Ended() {
	b.ended = true
	b.repair.Soon(b.origin.link)
}

// Release implements flute.Object. Another description often follows at once, so the next sweep decides.
func (b *binding) Release() {
	o := b.object
	o.bindings = slices.DeleteFunc(o.bindings, func(other *binding) bool { return other == b })
	o.in.unbound = append(o.in.unbound, o)
}

func (o *object) paused() bool {
	return !o.pausedUntil.IsZero() && o.in.loop.Now().Before(o.pausedUntil)
}

// Receiving implements backchannel.Target.
func (o *object) Receiving() bool { return o.phase == receiving }

// Busy implements backchannel.Target.
func (o *object) Busy() bool { return o.comparing || o.paused() }

// Links implements backchannel.Target.
func (o *object) Links() []*backchannel.Link {
	links := make([]*backchannel.Link, len(o.origins))
	for i, g := range o.origins {
		links[i] = g.link
	}
	return links
}

// Fetched implements backchannel.Target.
func (o *object) Fetched(sbn, esi int, data []byte, size int64) (int, error) {
	o.repaired += size
	o.in.repairedBytes += size
	return o.put(sbn, esi, data)
}

// Stalled implements backchannel.Target.
func (o *object) Stalled() { o.abandon() }

func (o *object) put(sbn, esi int, data []byte) (int, error) {
	return o.took(o.asm.Put(sbn, esi, data))
}

// took follows the assembly's taking of symbols.
func (o *object) took(fresh int, err error) (int, error) {
	if err != nil {
		o.fail(err)
		return 0, err
	}
	if fresh > 0 {
		if o.activeAt = o.in.loop.Now(); o.startedAt.IsZero() {
			o.startedAt = o.activeAt
		}
		if o.regained -= int64(fresh); o.regained < 0 {
			o.in.progressAt = o.activeAt
		}
	}
	o.advance()
	return fresh, nil
}

// advance hands a complete object to the store.
func (o *object) advance() {
	if o.phase == receiving && o.asm.Ambiguous() && o.Digest.Name != "" {
		o.tryDialects()
	}
	if o.phase == receiving && o.asm.Complete() && !o.File.Unhashed() {
		o.phase = finishing
		o.in.store.Publish(&o.Description, o.asm.Content(), o)
	}
}

// tryDialects lets the digest choose the Reed-Solomon dialect.
func (o *object) tryDialects() {
	var right []fec.Dialect
	var err error
	for _, dialect := range []fec.Dialect{fec.Rizzo, fec.Sequential, fec.RFC} {
		if err = o.in.store.Try(&o.Description, o.asm.Trial(dialect)); err == nil {
			right = append(right, dialect)
		}
	}
	if len(right) == 0 {
		o.spoil(fmt.Errorf("no Reed-Solomon dialect gives the right file: %w", err))
		return
	}
	if len(right) == 1 {
		*o.asm.Dialect = right[0]
	}
	if err := o.asm.Settle(right[0]); err != nil {
		o.fail(err)
	}
}

func (o *object) retryDialect() {
	if o.phase != receiving {
		return
	}
	if err := o.asm.Retry(); err != nil {
		o.fail(err)
	}
	o.advance()
}
