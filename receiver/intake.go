package receiver

import (
	"cmp"
	"errors"
	"hash"
	"log/slog"
	"slices"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/internal/listing"
	"example.com/flutecast/receiver/internal/assemble"
	"example.com/flutecast/receiver/internal/backchannel"
	"example.com/flutecast/receiver/internal/loop"
	"example.com/flutecast/receiver/internal/store"
	"example.com/flutecast/receiver/internal/unpack"
)

const (
	maxLive    = 1 << 17 // unfinished files
	maxLayouts = 4       // in which one version may arrive at once
)

var errCrowded = errors.New("too many files are unfinished at once")

// intake owns the unfinished files: which are taken in, and which version of a path wins.
type intake struct {
	accept    func(location string) bool
	dialect   fec.Dialect
	log       *slog.Logger
	loop      *loop.Loop
	store     *store.Store
	agent     *backchannel.Agent
	machine   *flute.Receiver
	results   *resultQueue
	processor *processor
	streams   *streams
	output    *output // nil with a folder of the user's

	pool       *assemble.Pool
	objects    map[string][]*object // by path
	live       int
	sequence   uint64
	unbound    []*object // lost their description since the last sweep
	postponed  postponements
	hurry      bool // a path has come free
	setAsideAt time.Time

	drafts, fillings chan struct{} // have a value for each that is running

	receivedBytes, repairedBytes int64
	progressAt                   time.Time
}

// admit returns the object that receives a file, or nil if it is delivered or
// refused. A file that is listed comes from the catalog, not from an FDT.
func (in *intake) admit(g *origin, f *flute.File, listed bool) *object {
	if in.accept != nil && !in.accept(f.Location) {
		g.transfer.Count(f)
		return nil
	}
	if f.Inline != nil {
		if listing.IsPart(f.Location) {
			g.trees.take(f)
		}
		return nil
	}
	offer, err := g.transfer.Judge(f)
	d, err := &offer.Description, in.output.judge(g, f, err)
	if d.Metadata != nil && in.accept == nil {
		g.trees.promise()
	}
	in.postponed.dropOthers(d)
	// A file has its name a moment before its object is done, and one that is being stored is about to take it.
	underWay := slices.ContainsFunc(in.objects[d.Path], func(o *object) bool {
		return o.phase == finishing || o.SameVersion(d) && (!listed || !o.onlyDescribedBy(g))
	})
	if err == nil && !underWay && in.confirmIfDelivered(g, &offer, listed) {
		return nil
	}
	var o *object
	if err == nil {
		o, err = in.objectFor(g, &offer)
	}
	if err != nil {
		in.refuse(g, d, err)
		return nil
	}
	if o.phase == closed { // resuming it failed
		return nil
	}
	o.repair.Revive()
	return o
}

func (in *intake) confirmIfDelivered(g *origin, offer *store.Offer, listed bool) bool {
	d := &offer.Description
	delivery := g.transfer.Delivered(offer, listed)
	if !delivery.Held && !delivery.Taken {
		return false
	}
	in.postponed.drop(d)
	if delivery.Held {
		in.supersede(d)
	}
	for _, o := range slices.Clone(in.objects[d.Path]) {
		if o.SameVersion(d) { // an FDT named it before the catalog did
			o.discard()
		}
	}
	if delivery.User {
		g.readInBand(d)
		res := in.result(d, Unchanged, nil)
		res.Size = offer.Size()
		in.results.add(res)
	}
	if delivery.Sender {
		g.link.Report(&d.File, backchannel.Outcome{Delivered: true})
	}
	return true
}

// refuse tells of a file that is not taken in. It is tried again if the cause lies on this machine.
func (in *intake) refuse(g *origin, d *store.Description, err error) {
	status, err := Refused, in.output.refused(d.File.Location, err)
	if store.MachineFault(err) {
		status = Failed
	}
	if g.explain(d, status, err) {
		in.results.add(in.result(d, status, err))
	}
	if d.Path != "" && !errors.Is(err, store.ErrOlder) {
		in.postponed.add(d, g, &d.File, 0, in.loop.Now())
	}
}

func (in *intake) objectFor(g *origin, offer *store.Offer) (*object, error) {
	d := &offer.Description
	name, layouts := in.workName(d), 0
	var rival time.Time
	for _, o := range in.objects[d.Path] {
		if o.name == name {
			if !d.SignedAt.Before(o.SignedAt) && o.phase == receiving {
				o.SignedAt, o.Metadata = d.SignedAt, cmp.Or(d.Metadata, o.Metadata)
			}
			in.reinstate(o)
			if o.attach(g, d); o.CompletedBy(d) {
				o.adopt(g, d)
			}
			return o, nil
		}
		if o.SameVersion(d) {
			layouts++
		} else if o.SignedAt.After(rival) {
			rival = o.SignedAt
		}
	}
	if err := in.store.MayReplace(offer, rival); err != nil {
		return nil, err
	}
	if in.live >= maxLive {
		in.setAsideAbandoned()
	}
	if in.live >= maxLive || layouts >= maxLayouts {
		return nil, errCrowded
	}
	resume, err := in.store.BeginWork(d, name)
	if err != nil && in.setAsideAbandoned() {
		resume, err = in.store.BeginWork(d, name)
	}
	if err != nil {
		return nil, err
	}
	in.supersede(d)
	o := in.newObject(g, d, name, resume)
	if offer.Comparable() && o.phase == receiving {
		o.comparing = true
		in.store.Compare(o.Description, o.compared)
	}
	return o, nil
}

func (in *intake) newObject(g *origin, d *store.Description, name string, resume bool) *object {
	in.sequence++
	o := &object{Description: *d, in: in, name: name, sequence: in.sequence, activeAt: in.loop.Now(), regained: in.postponed.held(d)}
	var digest hash.Hash
	if unpack.Plain(&d.File) {
		digest = d.NewHash()
	}
	if o.asm = in.pool.New(name, d.File.OTI, digest); d.Divisible() {
		o.asm.Sparse()
	}
	o.asm.Dialect = &g.dialect
	o.repair = in.agent.Repair(o, &o.File, o.Path, o.asm)
	in.objects[d.Path] = append(in.objects[d.Path], o)
	in.live++
	if resume {
		in.warnIf(o.asm.Resume())
		held, total := o.asm.Held()
		o.regained -= held
		in.log.Debug("resuming", "path", d.Path, "held", held, "symbols", total)
	}
	o.attach(g, d)
	o.advance()
	return o
}

func (in *intake) remove(o *object) {
	rest := slices.DeleteFunc(in.objects[o.Path], func(other *object) bool { return other == o })
	if in.objects[o.Path] = rest; len(rest) == 0 {
		delete(in.objects, o.Path)
	}
	in.live--
}

// supersede drops the unfinished other versions of a file.
func (in *intake) supersede(d *store.Description) {
	for _, o := range slices.Clone(in.objects[d.Path]) {
		if o.phase == receiving && !o.SameVersion(d) && !o.SignedAt.After(d.SignedAt) {
			in.log.Debug("a newer version replaces an unfinished file", "path", o.Path)
			o.discard()
		}
	}
}

// overruled reports whether another version of an object's file has begun since it did.
func (in *intake) overruled(o *object) bool {
	return slices.ContainsFunc(in.objects[o.Path], func(other *object) bool {
		return other.sequence > o.sequence && !other.SameVersion(&o.Description)
	})
}

// reinstate makes an object the newest again, if other versions came since it began.
func (in *intake) reinstate(o *object) {
	if in.overruled(o) {
		in.sequence++
		o.sequence = in.sequence
		o.outdated.Store(false)
		in.supersede(&o.Description)
	}
}

func (in *intake) all(yield func(*object) bool) {
	for _, list := range in.objects {
		for _, o := range list {
			if !yield(o) {
				return
			}
		}
	}
}

// sweep saves work, tries postponed files again, and lets go of those that nobody describes.
func (in *intake) sweep() {
	in.pool.Checkpoint(false)
	hurry := in.hurry
	in.hurry = false
	for g, f := range in.postponed.due(in.loop.Now(), hurry) {
		if s := g.link.Session(); s != nil {
			in.machine.Reopen(s, f)
		}
		if g.link.Reachable() {
			g.link.Offer(f)
		}
	}
	unbound := in.unbound
	in.unbound = nil
	for _, o := range unbound {
		o.abandon()
	}
}

// close puts all unfinished files aside, in the order in which they began.
func (in *intake) close() {
	for _, o := range slices.SortedFunc(in.all, func(a, b *object) int { return cmp.Compare(a.sequence, b.sequence) }) {
		o.retire()
	}
	in.streams.close()
	in.pool.Close()
}

func (in *intake) warnIf(err error) {
	if err != nil {
		in.log.Warn("trouble in the work folder", "error", err)
	}
}

func (in *intake) result(d *store.Description, status Status, err error) Result {
	f := &d.File
	res := Result{Location: f.Location, Size: max(f.ContentLength, 0), Status: status, TSI: d.TSI, TOI: f.TOI, Err: err}
	if d.Path != "" {
		res.Path, res.Symbols = in.store.Path(d.Path), f.OTI.Partition().Symbols()
	}
	if in.output != nil {
		res.Path = in.output.path
	}
	if status.Delivered() {
		res.Digest = d.Digest.String()
	}
	return res
}
