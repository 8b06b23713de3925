package receiver

import (
	"context"
	"errors"
	"maps"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/stream"
)

const (
	maxStreams      = 8    // at once
	maxEndedStreams = 1024 // remembered, so that their other pieces are ignored
)

// streams sorts pieces by their stream.
type streams struct {
	in      *intake
	ctx     context.Context //nolint:containedctx // of Run or Replay; ends the writes that block
	silence time.Duration
	limit   int64 // of a stream that lands as a file
	live    map[stream.ID]*inflow
	ended   map[stream.ID]struct{}
}

// admit reports whether a file is a piece, and returns it unless it is not wanted.
func (all *streams) admit(g *origin, file *flute.File) (p *piece, is bool) {
	id, number, is := stream.ParseLocation(file.Location)
	if _, ended := all.ended[id]; !is || ended {
		return nil, is
	}
	d, err := all.in.store.JudgePiece(file)
	f := all.live[id]
	if f == nil {
		if len(all.live) >= maxStreams {
			err = errors.New("too many streams are under way at once")
		}
		f = newInflow(all, g, id, &d)
		if all.live[id], g.stream = f, f; err != nil {
			f.fail(Refused, err)
		}
		f.report()
	} else if err != nil || d.File.Encryption != f.encryption { // a forgery must not end the real stream
		return nil, true
	}
	return f.admit(g, number, &d), true
}

func (all *streams) tick() {
	for _, f := range all.live {
		f.tick()
	}
	maps.DeleteFunc(all.live, func(id stream.ID, f *inflow) bool {
		if f.over() {
			if len(all.ended) >= maxEndedStreams {
				clear(all.ended)
			}
			all.ended[id] = struct{}{}
		}
		return f.over()
	})
}

// backedUp holds a replay back, which would otherwise outrun the reader.
func (all *streams) backedUp() bool {
	if !all.in.loop.Replaying() {
		return false
	}
	for _, f := range all.live {
		if f.writing && (f.held > stream.WindowBytes || len(f.pieces) > stream.WindowPieces) {
			return true
		}
	}
	return false
}

// close ends those that are not whole.
func (all *streams) close() {
	for _, f := range all.live {
		if all.ctx.Err() == nil {
			f.fail(Incomplete, f.gap("the capture ends before the stream does"))
		}
		f.fail(Incomplete, errStopped)
	}
}
