package bucket

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
)

const (
	ownerName = "owner"
	maxOwner  = 256
)

// Check lists the bucket, and writes, reads and deletes an object. Its error names what is wrong.
func (b *Bucket) Check(ctx context.Context) error {
	if err := b.ping(ctx); err != nil {
		return err
	}
	name := "check-" + rand.Text()
	if err := b.putText(ctx, b.prefix+name, name); err != nil {
		return err
	}
	text, err := b.getText(ctx, b.prefix+name, b.stall)
	if err == nil && text != name || errors.Is(err, ErrLost) {
		err = fmt.Errorf("the object storage at %s does not return what has just been stored", b.endpoint)
	}
	if deleteErr := b.delete(ctx, name); err == nil {
		err = deleteErr
	}
	return err
}

// ping lists with no slash in its query, since servers disagree on how to sign one. A key
// whose rights end at the prefix may be refused that, and then lists the prefix itself.
func (b *Bucket) ping(ctx context.Context) error {
	top, _, nested := strings.Cut(b.prefix, "/")
	err := b.listOne(ctx, top)
	if err != nil && nested && !errors.Is(err, ErrUnavailable) {
		return b.listOne(ctx, b.prefix)
	}
	return err
}

func (b *Bucket) listOne(ctx context.Context, prefix string) error {
	return b.request(ctx, "list", b.stall, func(ctx context.Context, _ func()) error {
		for object := range b.s3.ListObjectsIter(ctx, b.name, minio.ListObjectsOptions{Prefix: prefix, Recursive: true, MaxKeys: 1}) {
			return object.Err
		}
		return ctx.Err()
	})
}

// Owner returns the ID of the database whose files the bucket holds, or "" if it has none.
func (b *Bucket) Owner(ctx context.Context) (string, error) { return b.OwnerWithin(ctx, b.stall) }

// OwnerWithin is Owner, to which a storage that takes longer than patience is unavailable.
func (b *Bucket) OwnerWithin(ctx context.Context, patience time.Duration) (string, error) {
	id, err := b.getText(ctx, b.root+ownerName, patience)
	if errors.Is(err, ErrLost) {
		return "", nil
	}
	if id = strings.TrimSpace(id); err == nil {
		b.owner.CompareAndSwap(nil, &id)
	}
	return id, err
}

// SetOwner records the ID that Owner returns.
func (b *Bucket) SetOwner(ctx context.Context, id string) error {
	err := b.putText(ctx, b.root+ownerName, id)
	if err == nil {
		b.owner.Store(&id)
	}
	return err
}

// checkSame fails if the bucket has changed hands, or lost everything, as when its server
// has started without its disks. What it has or lacks then says nothing about our files.
func (b *Bucket) checkSame(ctx context.Context) error {
	known := b.owner.Load()
	if known == nil {
		return nil
	}
	id, err := b.Owner(ctx)
	if err == nil && id != *known {
		return b.fail(fmt.Errorf("%w at %s: the object %q of bucket %s no longer names this database", ErrUnavailable, b.endpoint, b.root+ownerName, b.name))
	}
	return err
}

func (b *Bucket) putText(ctx context.Context, key, text string) error {
	return b.putWhole(ctx, key, io.NewSectionReader(strings.NewReader(text), 0, int64(len(text))))
}

func (b *Bucket) getText(ctx context.Context, key string, patience time.Duration) (string, error) {
	var text []byte
	err := b.request(ctx, "read from", patience, func(ctx context.Context, _ func()) error {
		body, _, _, err := b.s3.GetObject(ctx, b.name, key, minio.GetObjectOptions{})
		if err != nil {
			return err
		}
		defer body.Close()
		text, err = io.ReadAll(io.LimitReader(body, maxOwner))
		return err
	})
	return string(text), err
}

// get writes an object of a known size to w. It carries on after a break, as long as that brings more.
func (b *Bucket) get(ctx context.Context, name string, size int64, w io.Writer) error {
	for offset := int64(0); ; {
		from, whole := offset, true
		err := b.request(ctx, "read from", b.stall, func(ctx context.Context, progress func()) error {
			var options minio.GetObjectOptions
			if from > 0 {
				_ = options.SetRange(from, 0) // to the end
			}
			body, info, _, err := b.s3.GetObject(ctx, b.name, b.prefix+name, options)
			if err != nil {
				return err
			}
			defer body.Close()
			if whole = info.Size == size-from || info.Size < 0; !whole {
				return nil
			}
			_, err = io.CopyBuffer(writerFunc(func(p []byte) (int, error) {
				defer progress()
				n, err := w.Write(p)
				if offset += int64(n); err != nil {
					return n, localError{err}
				}
				return n, nil
			}), io.LimitReader(body, size-from), make([]byte, min(size+1, 256<<10)))
			return err
		})
		switch {
		case err == nil && (!whole || offset != size):
			return ErrLost
		case !errors.Is(err, ErrUnavailable) || offset == from:
			return err
		}
	}
}

func (b *Bucket) delete(ctx context.Context, name string) error {
	err := b.request(ctx, "delete from", b.stall, func(ctx context.Context, _ func()) error {
		return b.s3.RemoveObject(ctx, b.name, b.prefix+name, minio.RemoveObjectOptions{})
	})
	if errors.Is(err, ErrLost) {
		return nil
	}
	return err
}

// Put stores the file at path under a name.
func (b *Bucket) Put(ctx context.Context, name, path string) error {
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	u, err := b.newUpload(ctx, name, path, info.Size())
	if err != nil {
		return err
	}
	defer u.close()
	return u.finish(info.Size())
}

// Verify reads an object back, and fails with [ErrLost] unless it equals the file at path.
func (b *Bucket) Verify(ctx context.Context, name, path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return err
	}
	if err = b.get(ctx, name, info.Size(), &comparer{with: f}); errors.Is(err, ErrLost) {
		return fmt.Errorf("%s/%s: %w", b, name, err)
	}
	return err
}

type comparer struct {
	with   io.Reader
	buffer bytes.Buffer
}

func (c *comparer) Write(p []byte) (int, error) {
	c.buffer.Reset()
	if _, err := io.CopyN(&c.buffer, c.with, int64(len(p))); err != nil {
		return 0, err
	}
	if !bytes.Equal(c.buffer.Bytes(), p) {
		return 0, ErrLost
	}
	return len(p), nil
}
