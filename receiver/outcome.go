package receiver

import (
	"errors"
	"fmt"
	"slices"

	"example.com/flutecast/receiver/internal/backchannel"
	"example.com/flutecast/receiver/internal/store"
	"example.com/flutecast/receiver/internal/unpack"
)

// The ways in which an object ends.

// Outdated implements store.Candidate.
func (o *object) Outdated() bool { return o.outdated.Load() }

// Publishing implements store.Candidate.
func (o *object) Publishing() {
	for _, other := range o.in.objects[o.Path] {
		if other.sequence < o.sequence && !other.SameVersion(&o.Description) && !other.SignedAt.After(o.SignedAt) {
			other.outdated.Store(true)
		}
	}
}

// Published implements store.Candidate.
func (o *object) Published(out store.Outcome) {
	switch err := out.Err; {
	case err == nil:
		o.deliver(out)
	case errors.Is(err, store.ErrOutdated):
		o.discard()
	case errors.Is(err, unpack.ErrCorrupt):
		o.spoil(err)
	case errors.Is(err, unpack.ErrRefused):
		o.conclude(o.result(Refused, err))
	default:
		// A later try, or the next run, carries on with what is on disk.
		o.tell(Failed, err)
		o.postpone()
		o.retire()
	}
}

func (o *object) compared(out store.Outcome) {
	switch o.comparing = false; {
	case o.phase != receiving:
	case out.Err == nil:
		o.deliver(out)
	case errors.Is(out.Err, unpack.ErrRefused):
		o.conclude(o.result(Refused, out.Err))
	}
}

func (o *object) deliver(out store.Outcome) {
	status := Verified
	switch {
	case out.Unchanged:
		status = Unchanged
	case o.Digest.Name == "":
		status = Unverified
	}
	res := o.result(status, nil)
	res.Size = out.Size
	o.in.postponed.drop(&o.Description)
	o.conclude(res)
	for _, other := range slices.Clone(o.in.objects[o.Path]) {
		if other.phase == receiving && other.SameVersion(&o.Description) {
			other.settle(res)
			other.discard()
		}
	}
}

// conclude gives an object's final outcome.
func (o *object) conclude(res Result) {
	if first := o.settle(res); first || res.Status != Unchanged {
		o.in.results.add(res)
	}
	o.discard()
}

// settle notes the outcome in each session that offered the file, and reports it
// there. It returns whether that was news to any of them.
func (o *object) settle(res Result) (first bool) {
	delivered := res.Status.Delivered()
	for _, g := range o.origins {
		if delivered {
			g.readInBand(&o.Description)
		}
		first = g.transfer.Settle(&o.Description, delivered) || first
		g.link.Report(&o.File, backchannel.Outcome{Delivered: delivered, RepairedBytes: res.RepairedBytes, Failed: o.repair.BlocksRepaired()})
	}
	return first
}

// spoil starts an object again after its digest came out wrong.
func (o *object) spoil(err error) {
	in := o.in
	in.warnIf(o.asm.Reset())
	if *o.asm.Dialect = in.dialect; o.File.OTI.TransferLength == 0 {
		o.conclude(o.result(Corrupt, err))
		return
	}
	if o.phase = receiving; o.repair.Spoiled(o.received > 0) {
		in.log.Warn("a file came out wrong, and is fetched again by unicast", "path", o.Path, "error", err)
		return
	}
	o.tell(Corrupt, err)
	in.unbound = append(in.unbound, o)
}

// fail tells of a disk error. The object keeps what it has, and tries again later.
func (o *object) fail(err error) {
	o.pausedUntil = o.in.loop.Now().Add(pauseAfterFailure)
	o.tell(Failed, err)
}

// tell gives a failure to OnFile, once for each kind.
func (o *object) tell(status Status, err error) {
	if o.told != status {
		o.told = status
		o.in.results.add(o.result(status, err))
	}
}

func (o *object) result(status Status, err error) Result {
	res := o.in.result(&o.Description, o.tsi, status, err)
	res.ReceivedSymbols, res.RecoveredSymbols, res.RepairedBytes = o.received, o.asm.Recovered, o.repaired
	if !o.startedAt.IsZero() {
		res.Elapsed = o.in.loop.Since(o.startedAt)
	}
	return res
}

// postpone takes an object's descriptions from it, for a later try, unless another version has come.
func (o *object) postpone() {
	in := o.in
	if o.Outdated() || in.overruled(o) {
		return
	}
	for _, g := range o.origins {
		in.postponed.add(&o.Description, g, &o.File, in.loop.Now())
	}
	for _, b := range o.bindings {
		in.postponed.add(&o.Description, b.origin, b.file, in.loop.Now())
		b.session.Finish(b.file)
	}
	o.bindings = nil
}

// abandon deals with an object that no FDT describes any more.
func (o *object) abandon() {
	if o.phase != receiving || len(o.bindings) > 0 {
		return
	}
	for _, g := range o.origins {
		o.repair.Soon(g.link)
	}
	if !o.repair.UnderWay() {
		o.retire()
	}
}

// retire stops work on an unfinished object, and keeps what it has for another time.
func (o *object) retire() {
	in := o.in
	if o.told == "" {
		o.tell(Incomplete, o.shortfall())
	}
	for _, g := range o.origins {
		g.link.Report(&o.File, backchannel.Outcome{Failed: o.repair.FailedBlocks()})
	}
	if o.Digest.Name != "" && o.asm.Suspend() {
		in.store.KeepWork(o.name)
	} else {
		in.warnIf(o.asm.Reset())
	}
	for _, b := range o.bindings {
		in.machine.Reopen(b.session, b.file)
	}
	o.forget()
}

func (o *object) shortfall() error {
	if o.asm.Ambiguous() {
		return errors.New("the sender names no Reed-Solomon dialect, and gives no digest or spare symbol to tell it by; choose one with --rs-dialect")
	}
	held, total := o.asm.Held()
	done, blocks := o.asm.Blocks()
	err := fmt.Errorf("missing %d of %d symbols, in %d of %d blocks", max(total-held, 1), total, blocks-done, blocks)
	if o.repair.Err() != nil {
		return fmt.Errorf("%w; repair failed: %w", err, o.repair.Err())
	}
	return err
}

// discard ends an object that is delivered or no longer wanted.
func (o *object) discard() {
	for _, g := range o.origins {
		g.link.CountLoss(o.asm.Touched, o.asm.Arrived)
	}
	o.in.warnIf(o.asm.Reset())
	for _, b := range o.bindings {
		b.session.Finish(b.file)
	}
	o.forget()
}

func (o *object) forget() {
	o.phase = closed
	o.repair.Cancel()
	for _, g := range o.origins {
		delete(g.objects, o)
	}
	o.in.remove(o)
}
