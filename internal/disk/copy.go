package disk

import (
	"context"
	"errors"
	"io"
	"sync"
)

const (
	chunkBytes = 512 << 10 // stays in a core's cache until it is hashed, and takes longer than waking the next reader
	readers    = 3
)

var chunks = sync.Pool{New: func() any { return new([chunkBytes]byte) }}

// Copy copies up to limit bytes, in order. A transfer waits while a file is
// hashed, and reading it costs more than xxHash64, so several goroutines read
// and take turns to write. ctx may be nil.
func Copy(ctx context.Context, w io.Writer, f io.ReaderAt, limit int64) (copied int64, err error) {
	if limit < chunkBytes {
		return copyChunk(ctx, w, f, limit)
	}
	count := int(min(readers, limit/chunkBytes+1))
	turns := make([]chan bool, count) // false ends a reader
	for i := range turns {
		turns[i] = make(chan bool, 1)
	}
	read := func(i int) {
		buf := chunks.Get().(*[chunkBytes]byte)
		defer chunks.Put(buf)
		for at, more := int64(i)*chunkBytes, true; more; at += int64(count) * chunkBytes {
			n, readErr := f.ReadAt(buf[:max(0, min(chunkBytes, limit-at))], at)
			if more = <-turns[i]; more {
				copied, err = copied+int64(n), pass(ctx, w, buf[:n], readErr)
				more = err == nil && n == chunkBytes
			}
			turns[(i+1)%count] <- more
		}
	}
	var others sync.WaitGroup
	for i := 1; i < count; i++ {
		others.Go(func() { read(i) })
	}
	turns[0] <- true
	read(0)
	others.Wait()
	return copied, err
}

func copyChunk(ctx context.Context, w io.Writer, f io.ReaderAt, limit int64) (int64, error) {
	buf := chunks.Get().(*[chunkBytes]byte)
	defer chunks.Put(buf)
	n, err := f.ReadAt(buf[:limit], 0)
	return int64(n), pass(ctx, w, buf[:n], err)
}

// pass writes what a read brought, and returns why the copy cannot go on.
func pass(ctx context.Context, w io.Writer, b []byte, readErr error) error {
	_, err := w.Write(b)
	if !errors.Is(readErr, io.EOF) {
		err = errors.Join(err, readErr)
	}
	if ctx != nil && err == nil {
		err = ctx.Err()
	}
	return err
}
