package receiver

import (
	"context"
	"io"
	"os"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"example.com/flutecast/internal/delta"
	"example.com/flutecast/internal/span"
	"example.com/flutecast/internal/surveywire"
	"example.com/flutecast/receiver/internal/backchannel"
	"example.com/flutecast/receiver/internal/store"
)

// The parts of a large file that do not come from the network: what an older copy
// has, and runs of zeros. They enter as source symbols, so whatever goes wrong
// here ends as any gap or wrong digest does, in repair.

const (
	maxDrafts   = 2 // at once; each has an index in memory
	maxFillings = 4
	seedBytes   = 1 << 20 // in one turn
)

// filling is how far an object has come with that.
type filling struct {
	drafted sync.Once
	filled  bool // nothing more is to be had this way
	ended   bool // the close-object flag has come
}

// workName is that of work which began before the file had its digest, if there is any.
func (in *intake) workName(d *store.Description) string {
	if !d.Divisible() {
		return d.WorkName()
	}
	name := d.UnhashedName()
	if d.File.Unhashed() || in.store.HasWork(name) ||
		slices.ContainsFunc(in.objects[d.Path], func(o *object) bool { return o.name == name && (o.CompletedBy(d) || o.SameVersion(d)) }) {
		return name
	}
	return d.WorkName()
}

// adopt gives an unhashed object its digest, after which it may be repaired and published.
func (o *object) adopt(g *origin, d *store.Description) {
	o.Description = *d
	if o.advance(); o.ended {
		o.repair.Soon(g.link)
	}
}

// Prepare implements backchannel.Target.
func (o *object) Prepare(l *backchannel.Link, then func()) {
	var details *backchannel.Details
	if o.Divisible() && !o.filled {
		details = l.Details(&o.File)
	}
	if details == nil {
		then()
		return
	}
	in := o.in
	in.loop.Go(func() {
		o.draft(details)
		in.fillings <- struct{}{}
		zeros, more := details.Zeros()
		o.seed(zeros, nil)
		<-in.fillings
		in.loop.Do(func() {
			o.filled = o.filled || !more
			then()
		})
	})
}

// draft gives the object what its older copy has of it, once. Call it outside the loop.
func (o *object) draft(details *backchannel.Details) {
	o.drafted.Do(func() {
		in := o.in
		var path string
		var size int64
		in.loop.Do(func() {
			if o.seedable() {
				path, size = o.Path, o.File.OTI.TransferLength
			}
		})
		if path == "" {
			return
		}
		in.drafts <- struct{}{}
		defer func() { <-in.drafts }()
		older := in.store.OpenOlder(path)
		if older == nil {
			return
		}
		defer older.Close()
		if draft, err := in.match(details, older, size); err == nil {
			o.seed(draft.Known, draft)
		} else {
			in.log.Debug("cannot compare a file with its older copy", "path", path, "error", err)
		}
	})
}

// match reads the older copy while the sender reads the new file.
func (in *intake) match(details *backchannel.Details, older *os.File, size int64) (*delta.Draft, error) {
	info, err := older.Stat()
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(details.Context(), surveywire.Patience(size+info.Size()))
	defer cancel()
	both, ctx := errgroup.WithContext(ctx)
	var outline []byte
	var index *delta.Index
	both.Go(func() (err error) {
		outline, err = details.Outline(ctx)
		return err
	})
	both.Go(func() (err error) {
		index, err = delta.NewIndex(ctx, in.store.Stepping(older, info), info.Size(), size)
		return err
	})
	if err := both.Wait(); err != nil {
		return nil, err
	}
	return index.Match(outline)
}

func (o *object) seedable() bool {
	return o.in.loop.Running() && o.phase == receiving && !o.filled && !o.paused()
}

// seed puts in the symbols that lie within known. They are read from source, or are
// zeros if that is nil. Call it outside the loop.
func (o *object) seed(known span.Set, source io.ReaderAt) {
	if len(known) == 0 {
		return
	}
	o.in.loop.Enter()
	oti := o.File.OTI
	o.in.loop.Leave()
	blocks, e := oti.Partition(), int64(oti.SymbolLength)
	buf := make([]byte, seedBytes/e*e)
	for _, s := range known {
		end := s.To / e
		if s.To >= oti.TransferLength {
			end = blocks.Symbols()
		}
		for symbol := (min(s.From, oti.TransferLength) + e - 1) / e; symbol < end; {
			sbn, esi := blocks.Locate(symbol)
			count := min(end-symbol, int64(blocks.K(sbn)-esi), seedBytes/e)
			data := buf[:min(count*e, oti.TransferLength-symbol*e)]
			if source != nil {
				if n, _ := source.ReadAt(data, symbol*e); n < len(data) {
					return
				}
			}
			if !o.plant(sbn, esi, data) {
				return
			}
			symbol += count
		}
	}
}

// plant takes a turn for some symbols, and reports whether more are wanted.
func (o *object) plant(sbn, esi int, data []byte) bool {
	o.in.loop.Enter()
	defer o.in.loop.Leave()
	if !o.seedable() {
		return false
	}
	o.in.pool.SetTime(o.in.loop.Now())
	o.in.store.Step()
	_, err := o.took(o.asm.Seed(sbn, esi, data))
	return err == nil
}
