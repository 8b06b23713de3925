package sender

import (
	"context"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/listing"
	"example.com/flutecast/sender/internal/session"
)

// withListing prepares for Archive and Delete. However many parts a listing has, it counts as one file.
func (t *transfer) withListing(cfg session.Transfer) session.Transfer {
	if t.inputs.Listed() {
		t.inputs.Lister = t.inputs.NewLister(t.location)
		cfg.Files, cfg.Metadata = cfg.Files+1, t.inputs.Lister.Metadata
	}
	return cfg
}

// queueListing follows the first round of the last file, so that it can leave out those that fail.
func (t *transfer) queueListing(ctx context.Context, files int) error {
	if t.inputs.Lister == nil {
		return nil
	}
	for t.settled() < files && ctx.Err() == nil {
		select {
		case <-t.room:
		case <-ctx.Done():
		}
	}
	if ctx.Err() != nil {
		return nil //nolint:nilerr // Send tells of the interruption
	}
	parts, err := t.inputs.Lister.Close()
	t.tally.Expect(func() (awaited []flute.File) {
		for i := 0; i < len(parts) && err == nil; i++ {
			var f flute.File
			f, err = t.session.AddInline(session.Inline{Location: parts[i].Location, Data: parts[i].Data, Key: t.copies.Key, Rounds: t.Rounds, Interval: t.Interval})
			if err == nil && f.Location == listing.Location {
				awaited = append(awaited, f)
			}
		}
		return awaited
	})
	return err
}

func (t *transfer) settled() int {
	t.filesMu.Lock()
	defer t.filesMu.Unlock()
	return t.summary.Sent + t.summary.Failed
}
