package receiver

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"example.com/flutecast/internal/stream"
	"example.com/flutecast/receiver/internal/outlet"
	"example.com/flutecast/receiver/internal/store"
	"example.com/flutecast/receiver/internal/unpack"
)

// How a stream's complete pieces are written, and how it ends.

func (f *inflow) due() *piece {
	if p := f.pieces[f.chain.Number]; f.open() && p != nil && p.phase == finishing {
		return p
	}
	return nil
}

// advance writes the pieces whose turn has come.
func (f *inflow) advance() {
	if f.writing || f.due() == nil {
		return
	}
	loop := f.in.loop
	f.writing = true
	loop.Go(func() {
		loop.Enter()
		defer loop.Leave()
		for p := f.due(); p != nil; p = f.due() {
			if err := f.write(p); err != nil {
				f.fail(statusOf(err))
			}
			loop.Wake()
		}
		f.writing, f.starvedAt = false, time.Time{}
		if f.whole && f.landing != nil {
			f.publish()
		} else if f.whole {
			f.result.Status, f.result.Err = Verified, nil
			f.conclude(nil)
		} else if !f.open() {
			f.conclude(nil)
		}
	})
}

// write leaves the loop while it reads and writes.
func (f *inflow) write(p *piece) error {
	loop, content := f.in.loop, p.asm.Content()
	f.buf.Reset()
	loop.Leave()
	err := f.in.store.ReadPiece(&f.buf, &p.Description, content)
	loop.Enter()
	if errors.Is(err, unpack.ErrCorrupt) && p.spoil() {
		f.in.log.Warn("a piece of a stream came out wrong, and is fetched again by unicast", "error", err)
		return nil
	}
	if p.discard(); err != nil {
		return fmt.Errorf("piece %d: %w", p.number, err)
	}
	part, err := f.chain.Add(f.buf.Bytes())
	if err != nil && part.Kind == stream.Broken {
		return brokenError{err}
	} else if err != nil {
		return unpack.Corruptf("%w", err)
	}
	if p.number == 0 && f.open() {
		err = f.begin(part.Header)
	}
	if err != nil || !f.open() {
		return err
	}
	loop.Leave()
	err = f.out.Piece(f.writes, part)
	loop.Enter()
	if err == nil {
		f.progress.Pieces, f.whole = f.chain.Number, part.Kind == stream.Last
		f.report()
	}
	return err
}

// begin finds the stream its place.
func (f *inflow) begin(h stream.Header) (err error) {
	in := f.in
	switch f.result.Location, f.size = h.Text, h.Size; {
	case in.accept != nil && !in.accept(h.Text):
		err = errUnwanted
	case in.output != nil:
		if err = in.output.claim(f.progress.Stream); err == nil {
			f.out, f.result.Path = in.output.Outlet, in.output.path
		}
	default:
		if f.landing, err = f.origin.transfer.Land(h.Text, h.Size, f.signedAt); err == nil {
			f.out, f.result.Path = outlet.File(f.landing.Out, f.limit, f.landing.Sum), in.store.Path(f.landing.Path)
		} else {
			f.landing = nil
		}
	}
	if err != nil && !store.MachineFault(err) {
		return unpack.Refusef("%w", err)
	}
	return err
}

type brokenError struct{ error }

// statusOf sorts an error of writing.
func statusOf(err error) (Status, error) {
	switch _, broken := errors.AsType[brokenError](err); {
	case broken:
		return Incomplete, err
	case errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded):
		return Incomplete, errStopped
	case errors.Is(err, unpack.ErrCorrupt):
		return Corrupt, err
	case errors.Is(err, unpack.ErrRefused), errors.Is(err, outlet.ErrTooLarge):
		return Refused, err
	}
	return Failed, err
}

func (f *inflow) fail(status Status, err error) {
	if !f.open() {
		return
	}
	f.result.Status, f.result.Err = status, err
	if f.abort(); !f.writing {
		f.conclude(nil)
	}
}

func (f *inflow) publish() {
	f.in.warnIf(f.out.Close()) // it has been synced
	f.landing.Publish(f.out.Written(), func(out store.Outcome) {
		f.result.Status, f.result.Err, f.result.Digest = Verified, nil, f.landing.Digest.String()
		if out.Err != nil {
			f.result.Digest = ""
			f.result.Status, f.result.Err = statusOf(out.Err)
		} else if out.Unchanged {
			f.result.Status = Unchanged
		}
		f.conclude(out.Handover)
	})
}

// conclude lets go of everything, and tells the user and the sender. h is set for a new file that is to be processed.
func (f *inflow) conclude(h *store.Handover) {
	in, res := f.in, &f.result
	for _, p := range f.pieces {
		p.discard()
	}
	if f.abort(); f.out != nil {
		res.Size = f.out.Written()
	}
	if f.landing != nil {
		_ = f.out.Close() // publish may have
		f.landing.Discard()
	}
	f.buf, res.Elapsed = bytes.Buffer{}, in.loop.Since(f.startedAt)
	if !errors.Is(res.Err, errUnwanted) {
		in.results.add(*res)
		in.output.ended(f.progress.Stream, res.Err, &f.reporter)
	}
	if h == nil {
		f.finish(res.Status, res.Err)
		return
	}
	run := &handover{Handover: h, res: *res, confirm: func() { f.finish(Verified, nil) }, fail: func(err error) { f.finish(Failed, err) }}
	in.loop.After(processGrace, run.confirm)
	in.results.then(func() { in.processor.add(run) })
}
