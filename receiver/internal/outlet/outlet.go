// Package outlet writes verified bytes in order: to a pipe, a block device or a new file.
package outlet

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"sync/atomic"
	"syscall"

	"example.com/flutecast/internal/blockdev"
	"example.com/flutecast/internal/stream"
	"example.com/flutecast/internal/units"
)

const (
	// A write to a pipe is short, so that a slow reader shows as progress.
	pipeStep, diskStep = 64 << 10, 1 << 20
	// A disk is synced on the way, so that the last sync is not taken for a stall.
	syncEvery = 32 << 20
)

var zeros [diskStep]byte

// Outlet is written by one goroutine at a time. Once a call has failed, only Written and Close may follow.
type Outlet struct {
	w        io.Writer
	step     int
	capacity int64
	limit    string   // names the capacity
	disk     *os.File // w, if it can be synced
	holes    bool     // it is a new file, in which zeros need no writing
	own      bool
	sum      io.Writer

	written  atomic.Int64
	unsynced int
}

// Pipe writes at most limit bytes to w. If that is a file or a device, it is synced too.
func Pipe(w io.Writer, limit int64) *Outlet {
	o := &Outlet{w: w, step: pipeStep, capacity: limit, limit: "the limit", sum: io.Discard}
	if f, ok := w.(*os.File); ok {
		if info, err := f.Stat(); err == nil && info.Mode().Type()&^os.ModeDevice == 0 {
			o.disk, o.step = f, diskStep
		}
	}
	return o
}

// Device claims a block device that is not in use.
func Device(path string, limit int64) (*Outlet, error) {
	f, size, err := blockdev.Claim(path)
	if err != nil {
		return nil, err
	}
	o := Pipe(f, limit)
	if o.own = true; size <= limit {
		o.capacity, o.limit = size, "the size of "+path
	}
	return o, nil
}

// File fills an empty file, with holes for zeros. sum gets every byte.
func File(f *os.File, limit int64, sum io.Writer) *Outlet {
	o := Pipe(f, limit)
	o.holes, o.own, o.sum = true, true, sum
	return o
}

// NoLimit is the limit that takes any length.
const NoLimit = math.MaxInt64

// ErrTooLarge is the kind of error that Fits returns.
var ErrTooLarge = errors.New("it does not fit")

// Fits returns an error if the outlet cannot take so many bytes in all.
func (o *Outlet) Fits(size int64) error {
	if size > o.capacity {
		return fmt.Errorf("%w: it has at least %d bytes, and %s is %d (%s)", ErrTooLarge, size, o.limit, o.capacity, units.FormatSize(o.capacity))
	}
	return nil
}

// Written returns the bytes so far. It may be called at any time.
func (o *Outlet) Written() int64 { return o.written.Load() }

// Piece writes the next piece of a stream, and syncs after the last.
func (o *Outlet) Piece(ctx context.Context, p stream.Piece) error {
	if err := o.Fits(max(p.Size, p.Offset+p.Span)); err != nil {
		return err
	}
	return detach(ctx, func() error {
		for n, data := range p.Runs {
			if err := o.skip(ctx, n); err != nil {
				return err
			}
			if err := o.write(ctx, data); err != nil {
				return err
			}
		}
		if p.Kind == stream.Last {
			return o.finish()
		}
		return nil
	})
}

// Copy writes a whole file of this size, and syncs.
func (o *Outlet) Copy(ctx context.Context, r io.Reader, size int64) error {
	if err := o.Fits(size); err != nil {
		return err
	}
	return detach(ctx, func() error {
		for buf := make([]byte, diskStep); size > 0; size -= diskStep {
			n, err := io.ReadFull(r, buf[:min(size, diskStep)])
			if err == nil {
				err = o.write(ctx, buf[:n])
			}
			if err != nil {
				return err
			}
		}
		return o.finish()
	})
}

// detach leaves f behind when ctx ends, since a write cannot be interrupted.
func detach(ctx context.Context, f func() error) error {
	done := make(chan error, 1)
	go func() { done <- f() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (o *Outlet) skip(ctx context.Context, n int64) (err error) {
	for ; n > 0 && err == nil; n -= diskStep {
		part := zeros[:min(n, diskStep)]
		if !o.holes {
			err = o.write(ctx, part)
		} else if _, err = o.sum.Write(part); err == nil {
			_, err = o.disk.Seek(o.written.Add(int64(len(part))), io.SeekStart)
		}
	}
	return err
}

func (o *Outlet) write(ctx context.Context, b []byte) error {
	for len(b) > 0 {
		if err := ctx.Err(); err != nil {
			return err
		}
		part := b[:min(len(b), o.step)]
		if _, err := io.MultiWriter(o.w, o.sum).Write(part); errors.Is(err, syscall.EPIPE) {
			return fmt.Errorf("the reader closed the pipe after %s", units.FormatSize(o.Written()))
		} else if err != nil {
			return err
		}
		o.written.Add(int64(len(part)))
		if b, o.unsynced = b[len(part):], o.unsynced+len(part); o.unsynced >= syncEvery {
			if err := o.sync(); err != nil {
				return err
			}
		}
	}
	return nil
}

func (o *Outlet) sync() error {
	if o.unsynced = 0; o.disk == nil {
		return nil
	}
	return o.disk.Sync()
}

func (o *Outlet) finish() error {
	if o.holes {
		if err := o.disk.Truncate(o.Written()); err != nil {
			return err
		}
	}
	return o.sync()
}

// Close closes a device or a new file.
func (o *Outlet) Close() error {
	if !o.own {
		return nil
	}
	return o.disk.Close()
}
