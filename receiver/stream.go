package receiver

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"example.com/flutecast/internal/stream"
	"example.com/flutecast/internal/units"
	"example.com/flutecast/receiver/internal/outlet"
	"example.com/flutecast/receiver/internal/store"
)

// lostAfter is how long a piece may be missing after a later one has begun, where it cannot be repaired.
const lostAfter = time.Second

var (
	errStopped  = errors.New("the receiver was stopped before the end")
	errUnwanted = errors.New("this receiver does not want it")
)

// inflow is one stream on its way in. Its pieces are verified and written one
// at a time, in order, outside the loop. It ends for good at its first failure.
type inflow struct {
	*streams
	reporter
	origin     *origin // that last described a piece
	encryption string
	signedAt   time.Time
	startedAt  time.Time
	abort      context.CancelFunc
	writes     context.Context //nolint:containedctx // ends with abort

	chain     stream.Chain
	pieces    map[uint64]*piece
	held      int64  // bytes in them
	newest    uint64 // the highest number that was described
	starvedAt time.Time

	out     *outlet.Outlet // from the first piece on
	size    int64          // of the whole, if it is known
	landing *store.Landing // if out is a file in the folder
	buf     bytes.Buffer
	writing bool
	whole   bool
	result  Result // final once it has a Status and nothing is writing
}

func newInflow(all *streams, g *origin, id stream.ID, first *store.Description) *inflow {
	f := &inflow{
		streams: all, origin: g, encryption: first.File.Encryption, signedAt: first.SignedAt, startedAt: all.in.loop.Now(),
		chain: stream.Chain{ID: id}, pieces: map[uint64]*piece{}, result: Result{Location: "stream:" + id.String()},
	}
	if s := g.link.Session(); s != nil {
		f.result.TSI = s.TSI
	}
	f.writes, f.abort = context.WithCancel(all.ctx)
	f.reporter = reporter{intake: all.in, link: g.link, progress: stream.Progress{Stream: id.String()}}
	f.onFailure = func(why string) { f.fail(Incomplete, errors.New(why)) }
	return f
}

func (f *inflow) open() bool { return f.result.Status == "" && !f.whole }

// over reports whether the stream has ended, and its sender has been told or cannot be.
func (f *inflow) over() bool { return f.settled }

func (f *inflow) admit(g *origin, number uint64, d *store.Description) *piece {
	if !f.open() || number < f.chain.Number {
		return nil
	}
	p := f.pieces[number]
	switch {
	case p != nil && (p.File.OTI != d.File.OTI || !bytes.Equal(p.Digest.Sum, d.Digest.Sum)):
		return nil
	case p != nil:
	case number >= f.chain.Number+2*stream.WindowPieces || f.held > 2*stream.WindowBytes:
		why := "a piece was lost, and could not be repaired"
		if f.writing {
			why = "the output is too slow for the stream; the sender waits for it only under --wait-for"
		}
		f.fail(Incomplete, f.gap(why))
		return nil
	default:
		p = newPiece(f, number, d)
		f.pieces[number], f.held, f.newest = p, f.held+d.File.OTI.TransferLength, max(f.newest, number)
		f.origin, f.link, g.stream = g, g.link, f
		g.link.Admitted()
		f.repairBefore(f.newest)
	}
	return p
}

// repairBefore is for the pieces that multicast is done with, whose close-object flag may have been lost.
func (f *inflow) repairBefore(number uint64) {
	for _, p := range f.pieces {
		if p.number < number {
			p.Ended()
		}
	}
}

// unfinished counts the pieces that lack symbols. f may be nil.
func (f *inflow) unfinished() (n int) {
	if f == nil {
		return 0
	}
	for _, p := range f.pieces {
		if p.phase == receiving {
			n++
		}
	}
	return n
}

func (f *inflow) report() {
	if f.progress.Fetched = f.result.RepairedBytes; f.out != nil {
		f.wrote(f.out.Written())
	}
	f.send()
}

// tick reports, and gives up on a piece that will not come.
func (f *inflow) tick() {
	loop, link := f.in.loop, f.origin.link
	if loop.Since(f.sentAt) >= stream.ReportEvery {
		f.report()
	}
	if !f.open() || f.writing {
		return
	}
	limit := lostAfter
	if link.Awaited() {
		limit = f.silence
	}
	switch session := link.Session(); {
	case link.Ended(f.silence) && session != nil && session.Closed:
		f.fail(Incomplete, f.gap("the sender has closed its session, and the rest of the stream has not come"))
	case link.Ended(f.silence):
		f.fail(Incomplete, f.gap("the stream broke off: its sender is gone, or cannot be heard"))
	case f.newest <= f.chain.Number || link.Reachable() || f.starvedAt.IsZero():
		f.starvedAt = loop.Now()
	case loop.Since(f.starvedAt) >= limit:
		f.fail(Incomplete, f.gap("a piece was lost, and could not be repaired"))
	}
}

// gap says why the next piece is missing.
func (f *inflow) gap(why string) error {
	if f.chain.Number == 0 && f.pieces[0] == nil {
		return errors.New("joined too late: the start of the stream had already been sent")
	}
	return fmt.Errorf("%s (after %s)", why, units.FormatSize(f.chain.Offset))
}

// verdict is nil if the stream was delivered, or was not wanted.
func (f *inflow) verdict() error {
	if errors.Is(f.result.Err, errUnwanted) {
		return nil
	}
	return f.result.Err
}
