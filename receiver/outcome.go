package receiver

import (
	"errors"
	"fmt"
	"slices"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/disk"
	"example.com/flutecast/receiver/internal/assemble"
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
	case err == nil && o.in.output != nil:
		o.in.output.copyOut(o, out)
	case err == nil:
		o.deliver(out)
	case errors.Is(err, store.ErrOutdated):
		o.discard()
	case errors.Is(err, unpack.ErrCorrupt):
		o.spoil(err)
	case errors.Is(err, unpack.ErrRefused):
		o.refuse(err)
	default:
		if disk.Full(err) { // for the next try, which follows anyway
			o.in.setAsideAbandoned()
		}
		o.stepAside(err)
	}
}

// stepAside gives up for now. A later try, or the next run, carries on with what is on disk.
func (o *object) stepAside(err error) {
	o.tell(Failed, err)
	o.postpone()
	o.retire()
}

func (o *object) refuse(err error) {
	if errors.Is(err, store.ErrInTheWay) {
		o.postpone()
	}
	o.conclude(o.result(Refused, err), nil)
}

func (o *object) compared(out store.Outcome) {
	switch o.comparing = false; {
	case o.phase != receiving:
	case out.Err == nil:
		o.deliver(out)
	case errors.Is(out.Err, unpack.ErrRefused):
		// The user may yet move that file. Each look reads all of it, so they grow rare as downloads do.
		res, again := o.result(Refused, out.Err), o.in.postponed.held(&o.Description) > 0
		if o.postponeWith(1); again {
			o.settle(res)
			o.discard()
		} else {
			o.conclude(res, nil)
		}
	case store.MachineFault(out.Err):
		o.stepAside(out.Err)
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
	for _, f := range o.offers {
		o.in.postponed.drop(o.as(f))
	}
	o.conclude(res, out.Handover)
	for _, other := range slices.Clone(o.in.objects[o.Path]) {
		if other.phase == receiving && other.SameVersion(&o.Description) {
			other.settle(res)
			other.confirm(res)()
			other.discard()
		}
	}
}

// conclude gives an object's final outcome. h is set for a new file that is to be processed.
func (o *object) conclude(res Result, h *store.Handover) {
	if first := o.settle(res); first || res.Status != Unchanged {
		o.in.results.add(res)
	}
	if confirm := o.confirm(res); h == nil {
		confirm()
	} else {
		o.handOver(h, res, confirm)
	}
	o.discard()
}

// settle notes the outcome in each session that offered the file. It returns whether that was news to any.
func (o *object) settle(res Result) (first bool) {
	for _, f := range o.offers {
		if res.Status.Delivered() {
			f.readInBand(&o.Description)
			first = f.transfer.Settle(o.as(f), true).User || first
		} else {
			first = f.explain(o.as(f), res.Status, res.Err) || first
		}
	}
	return first
}

// confirm returns the function that reports the outcome to each session that offered the file.
func (o *object) confirm(res Result) func() {
	outcome := backchannel.Outcome{Delivered: res.Status.Delivered(), RepairedBytes: res.RepairedBytes, Failed: o.repair.BlocksRepaired()}
	tell := o.teller()
	return func() { tell(func(l *backchannel.Link, f *flute.File) { l.Report(f, outcome) }) }
}

// teller returns a function that calls say for each offer, unless its sender has started again since.
func (o *object) teller() func(say func(*backchannel.Link, *flute.File)) {
	offers, runs := slices.Clone(o.offers), make([]int, len(o.offers))
	for i, f := range offers {
		runs[i] = f.link.Runs()
	}
	md5, xxh64 := o.File.MD5, o.File.XXH64
	return func(say func(*backchannel.Link, *flute.File)) {
		for i, f := range offers {
			if f.link.Runs() == runs[i] {
				say(f.link, &flute.File{Location: f.location, MD5: md5, XXH64: xxh64})
			}
		}
	}
}

// handOver has a new file processed once OnFile has seen it, and holds its confirmation back for a while.
func (o *object) handOver(h *store.Handover, res Result, confirm func()) {
	in, tell, told := o.in, o.teller(), false
	run := &handover{Handover: h, res: res}
	run.confirm = func() {
		if !told {
			told = true
			confirm()
		}
	}
	run.fail = func(err error) {
		told = true
		tell(func(l *backchannel.Link, f *flute.File) { l.Explain(f, reason(Failed, err)) })
	}
	in.loop.After(processGrace, run.confirm)
	in.results.then(func() { in.processor.add(run) })
}

// spoil starts an object again after its digest came out wrong.
func (o *object) spoil(err error) {
	in := o.in
	in.warnIf(o.asm.Reset())
	o.filled = true // the older copy may be to blame
	if *o.asm.Dialect = in.dialect; o.File.OTI.TransferLength == 0 {
		o.conclude(o.result(Corrupt, err), nil)
		return
	}
	if o.phase = receiving; o.repair.Spoiled(o.received > 0) {
		in.log.Warn("a file came out wrong, and is fetched again by unicast", "path", o.Path, "error", err)
		return
	}
	o.tell(Corrupt, err)
	in.unbound = append(in.unbound, o)
}

// fail deals with an error of the work on disk.
func (o *object) fail(err error) {
	switch in := o.in; {
	case errors.Is(err, assemble.ErrCut):
		in.log.Warn("an unfinished file starts again", "path", o.Path, "error", err)
		in.warnIf(o.asm.Reset())
	case !disk.Full(err):
		o.pausedUntil = in.loop.Now().Add(pauseAfterFailure)
		o.tell(Failed, err)
	case !in.makeRoom(o):
		o.stepAside(err) // its work may now make room for another, so that one of them finishes
	}
}

// tell gives a failure to OnFile, once for each kind, and to the senders.
func (o *object) tell(status Status, err error) {
	for _, f := range o.offers {
		if d := o.as(f); f.transfer.Settle(d, false).Sender || o.told != status {
			f.link.Explain(&d.File, reason(status, err))
		}
	}
	if o.told != status {
		o.told = status
		o.in.results.add(o.result(status, err))
	}
}

func (o *object) result(status Status, err error) Result {
	res := o.in.result(&o.Description, status, err)
	res.ReceivedSymbols, res.RecoveredSymbols, res.RepairedBytes = o.received, o.asm.Recovered, o.repaired
	if !o.startedAt.IsZero() {
		res.Elapsed = o.in.loop.Since(o.startedAt)
	}
	return res
}

// postpone takes an object's descriptions from it, for a later try, unless another version has come.
func (o *object) postpone() {
	held, _ := o.asm.Held()
	o.postponeWith(held)
}

func (o *object) postponeWith(held int64) {
	in := o.in
	if o.Outdated() || in.overruled(o) {
		return
	}
	for _, f := range o.offers {
		d := o.as(f)
		in.postponed.add(d, f.origin, &d.File, held, in.loop.Now())
	}
	for _, b := range o.bindings {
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
	} else if o.repair.Failing() && o.told == "" {
		o.tell(Incomplete, o.shortfall())
	}
}

// retire stops work on an unfinished object, and keeps what it has for another time.
func (o *object) retire() {
	in := o.in
	if o.told == "" {
		o.tell(Incomplete, o.shortfall())
	}
	for _, f := range o.offers {
		f.link.Report(&o.as(f).File, backchannel.Outcome{Failed: o.repair.FailedBlocks()})
	}
	if (o.Digest.Name != "" || o.File.Unhashed()) && o.asm.Suspend() {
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
	if o.File.Unhashed() && o.asm.Complete() {
		return errors.New("the sender never gave its digest, as happens when the file changes while it is sent")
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
		o.unoffer(g)
	}
	o.in.remove(o)
}
