package receiver

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync/atomic"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/receiver/internal/assemble"
	"example.com/flutecast/receiver/internal/unpack"
)

const (
	maxObjectOrigins = 8
	// pauseAfterFailure keeps a full disk from being tried with every packet.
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
	description
	r        *Receiver
	name     string
	sequence uint64
	tsi      uint64
	asm      *assemble.Assembly
	phase    phase
	outdated atomic.Bool // a later version has been published

	bindings []*binding
	origins  []*origin

	startedAt   time.Time
	received    int64 // symbols
	repaired    int64 // bytes
	comparing   bool  // with a file that is already there
	pausedUntil time.Time
	told        Status // the failure already given to OnFile
	repair      repairState
}

// binding ties an object to its TOI in one session.
type binding struct {
	*object
	origin  *origin
	session *flute.Session
	file    *flute.File
}

func (r *Receiver) newObject(g *origin, d *description, name string, resume bool) *object {
	r.sequence++
	o := &object{description: *d, r: r, name: name, sequence: r.sequence, tsi: g.tsi}
	var digest unpack.Digest
	if unpack.Plain(&d.file) {
		digest = d.digest
	}
	o.asm = r.pool.New(name, d.file.OTI, digest.New())
	o.asm.Dialect = &g.dialect
	r.objects[d.path] = append(r.objects[d.path], o)
	r.live++
	r.clearLeftovers(name)
	if resume {
		r.warnIf(o.asm.Resume())
		held, total := o.asm.Held()
		r.log.Debug("resuming", "path", d.path, "held", held, "symbols", total)
	}
	r.advance(o)
	return o
}

func (o *object) sameVersion(d *description) bool {
	return d.digest.Name != "" && o.version == d.version
}

// attach puts a new origin first, as the likeliest to answer. The longest silent makes room.
func (o *object) attach(g *origin) {
	if slices.Contains(o.origins, g) {
		return
	}
	if len(o.origins) == maxObjectOrigins {
		o.detach(slices.MinFunc(o.origins, func(a, b *origin) int { return o.r.lastHeard(a).Compare(o.r.lastHeard(b)) }))
	}
	o.origins, g.objects[o] = slices.Insert(o.origins, 0, g), struct{}{}
}

func (o *object) detach(g *origin) {
	delete(g.objects, o)
	o.origins = slices.DeleteFunc(o.origins, func(other *origin) bool { return other == g })
	o.r.unbound = append(o.r.unbound, o)
}

// Symbols implements flute.Object.
func (b *binding) Symbols(sbn, esi int, data []byte) {
	o, r := b.object, b.r
	if o.phase != receiving || o.repair.unicastOnly || !o.pausedUntil.IsZero() && r.now.Before(o.pausedUntil) {
		return
	}
	if fresh, err := o.put(sbn, esi, data); err == nil {
		o.received += int64(fresh)
		r.stats.ReceivedBytes += int64(min(fresh*o.file.OTI.SymbolLength, len(data)))
	}
}

// Ended implements flute.Object.
func (b *binding) Ended() { b.r.repairSoon(b.object, b.origin) }

// Release implements flute.Object. Another description often follows at once, so the next tick decides.
func (b *binding) Release() {
	o := b.object
	o.bindings = slices.DeleteFunc(o.bindings, func(other *binding) bool { return other == b })
	o.r.unbound = append(o.r.unbound, o)
}

func (o *object) put(sbn, esi int, data []byte) (int, error) {
	r := o.r
	fresh, err := o.asm.Put(sbn, esi, data)
	if err != nil {
		r.fail(o, err)
		return 0, err
	}
	if fresh > 0 {
		if r.stats.ProgressAt = r.now; o.startedAt.IsZero() {
			o.startedAt = r.now
		}
	}
	r.advance(o)
	return fresh, nil
}

// advance hands a complete object to the finisher.
func (r *Receiver) advance(o *object) {
	if o.asm.Ambiguous() && o.digest.Name != "" {
		r.tryDialects(o)
	}
	if o.phase == receiving && o.asm.Complete() {
		o.phase = finishing
		r.finisher.enqueue(r, &job{description: &o.description, object: o, content: o.asm.Content()})
	}
}

// tryDialects lets the digest choose the Reed-Solomon dialect.
func (r *Receiver) tryDialects(o *object) {
	var right []fec.Dialect
	var err error
	for _, dialect := range []fec.Dialect{fec.Rizzo, fec.Sequential, fec.RFC} {
		if _, err = unpack.Copy(io.Discard, o.asm.Trial(dialect), &o.file, o.digest, r.key, r.cfg.MaxFileSize); err == nil {
			right = append(right, dialect)
		}
	}
	if len(right) == 0 {
		r.spoil(o, fmt.Errorf("no Reed-Solomon dialect gives the right file: %w", err))
		return
	}
	if len(right) == 1 {
		*o.asm.Dialect = right[0]
	}
	if err := o.asm.Settle(right[0]); err != nil {
		r.fail(o, err)
	}
}

func (r *Receiver) retryDialect(o *object) {
	if o.phase != receiving {
		return
	}
	if err := o.asm.Retry(); err != nil {
		r.fail(o, err)
	}
	r.advance(o)
}

// fail tells of a disk error. The object keeps what it has, and tries again later.
func (r *Receiver) fail(o *object, err error) {
	o.pausedUntil = r.now.Add(pauseAfterFailure)
	r.tell(o, Failed, err)
}

// tell gives a failure to OnFile, once for each kind.
func (r *Receiver) tell(o *object, status Status, err error) {
	if o.told != status {
		o.told = status
		r.emit(o.result(status, err))
	}
}

func (o *object) result(status Status, err error) Result {
	res := o.r.result(&o.description, o.tsi, status, err)
	res.ReceivedSymbols, res.RecoveredSymbols, res.RepairedBytes = o.received, o.asm.Recovered, o.repaired
	if !o.startedAt.IsZero() {
		res.Elapsed = o.r.now.Sub(o.startedAt)
	}
	return res
}

// retire stops work on an unfinished object, and keeps what it has for another time.
func (r *Receiver) retire(o *object) {
	if o.told == "" {
		r.tell(o, Incomplete, o.shortfall())
	}
	for _, g := range o.origins {
		r.report(g, &o.description, Result{Status: Incomplete}, o.failedBlocks())
	}
	if o.digest.Name != "" && o.asm.Suspend() {
		r.keepLeftover(o.name)
	} else {
		r.warnIf(o.asm.Reset())
	}
	for _, b := range o.bindings {
		r.machine.Reopen(b.session, b.file)
	}
	r.forget(o)
}

func (o *object) shortfall() error {
	if o.asm.Ambiguous() {
		return errors.New("the sender names no Reed-Solomon dialect, and gives no digest or spare symbol to tell it by; choose one with --rs-dialect")
	}
	held, total := o.asm.Held()
	done, blocks := o.asm.Blocks()
	err := fmt.Errorf("missing %d of %d symbols, in %d of %d blocks", max(total-held, 1), total, blocks-done, blocks)
	if o.repair.err != nil {
		return fmt.Errorf("%w; repair failed: %w", err, o.repair.err)
	}
	return err
}

// discard ends an object that is delivered or no longer wanted.
func (r *Receiver) discard(o *object) {
	for _, g := range o.origins {
		g.expected, g.arrived = g.expected+o.asm.Touched, g.arrived+o.asm.Arrived
	}
	r.warnIf(o.asm.Reset())
	for _, b := range o.bindings {
		b.session.Finish(b.file)
	}
	r.forget(o)
}

func (r *Receiver) forget(o *object) {
	o.phase = closed
	o.repair.cancel()
	for _, g := range o.origins {
		delete(g.objects, o)
	}
	rest := slices.DeleteFunc(r.objects[o.path], func(other *object) bool { return other == o })
	if r.objects[o.path] = rest; len(rest) == 0 {
		delete(r.objects, o.path)
	}
	r.live--
}

// abandon deals with an object that no FDT describes any more.
func (r *Receiver) abandon(o *object) {
	if o.phase != receiving || len(o.bindings) > 0 {
		return
	}
	for _, g := range o.origins {
		r.repairSoon(o, g)
	}
	if o.repair.stage == notDue {
		r.retire(o)
	}
}

func (r *Receiver) allObjects(yield func(*object) bool) {
	for _, list := range r.objects {
		for _, o := range list {
			if !yield(o) {
				return
			}
		}
	}
}

func (r *Receiver) sortedObjects() []*object {
	return slices.SortedFunc(r.allObjects, func(a, b *object) int { return cmp.Compare(a.sequence, b.sequence) })
}
