package bmsc

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"time"

	"github.com/cespare/xxhash/v2"

	"example.com/flutecast/xmb"
)

// Anyone can report a failure, so one file is read again at most this often.
const reverifyAfter = 10 * time.Minute

var errDamaged = errors.New("its spooled copy is missing or damaged")

// turns runs one piece of work at a time, so that it leaves the cores and the disk to sending.
type turns chan struct{}

func (t turns) do(ctx context.Context, work func(context.Context) error) error {
	select {
	case t <- struct{}{}:
		defer func() { <-t }()
		return work(ctx)
	case <-ctx.Done():
		return ctx.Err()
	}
}

// suspect has a file's spooled copy checked against its digest, unless that was done lately.
func (n *session) suspect(f *file) {
	if f.Blob == "" || f.verifying || time.Since(f.verified) < reverifyAfter || n.ctx.Err() != nil {
		return
	}
	f.verifying = true
	if n.suspects = append(n.suspects, f); len(n.suspects) == 1 {
		n.verifyNext()
	}
}

func (n *session) verifyNext() {
	f := n.suspects[0]
	blob, digest := f.Blob, f.XXH64
	n.workers.Go(func() {
		err := n.server.verifying.do(n.ctx, func(ctx context.Context) error { return verify(ctx, n.server.spool.Path(blob), digest) })
		_ = n.locked(func() error { // a deleted session has no files
			f.verifying = false
			switch {
			case f.Blob != blob, blob == "":
			case err == nil:
				f.verified = time.Now()
			case errors.Is(err, errDamaged) && n.server.cache != nil:
				n.server.cache.Distrust(blob)
				n.restart(f)
				n.complain("%s: its cached copy is damaged, and is fetched from the bucket again", f.Location)
				n.offer(f)
			case errors.Is(err, fs.ErrNotExist) && n.server.cache != nil:
				n.server.cache.Distrust(blob)
				n.refill(f)
			case errors.Is(err, errDamaged), errors.Is(err, fs.ErrNotExist):
				n.lose(f)
			}
			if n.suspects = n.suspects[1:]; len(n.suspects) > 0 {
				n.verifyNext()
			}
			return nil
		})
	})
}

// lose gives up a damaged copy. A listed file is then fetched and sent again.
func (n *session) lose(f *file) {
	n.withdraw(f)
	n.restart(f)
	f.fault = errDamaged.Error()
	n.complain("%s: %v", f.Location, errDamaged)
	n.notifyFile(xmb.FileFetchError, f, fetchError(errDamaged))
	n.schedulePull(f)
	n.startPulls()
}

// restart has a file sent as if it were new, since receivers may hold wrong symbols.
func (n *session) restart(f *file) {
	if n.channel != nil {
		n.channel.sender.Remove(f.Location)
	}
	f.renumber()
	f.started, f.RoundsDone, f.Sent = false, 0, time.Time{}
	n.save(f)
}

func verify(ctx context.Context, path string, digest []byte) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	hash := xxhash.New()
	for err == nil {
		if _, err = io.CopyN(hash, f, 4<<20); err == nil {
			err = ctx.Err()
		}
	}
	switch {
	case !errors.Is(err, io.EOF):
		return err
	case !bytes.Equal(hash.Sum(nil), digest):
		return errDamaged
	}
	return nil
}
