package bucket

import (
	"context"
	"crypto/md5" //nolint:gosec // Content-MD5 is what S3 checks
	"encoding/base64"
	"io"
	"os"
	"sync"
	"time"

	"github.com/minio/minio-go/v7"
)

const (
	leastPart     = 16 << 20
	maxParts      = 10_000 // S3's limit
	partsInFlight = 4
	// At this many bytes a second, the network's buffers may still be emptying after a body's last read.
	slowestLink = 1 << 20
	// Some servers copy the parts to join them.
	slowestJoin = 16 << 20
)

// upload sends a file to the bucket while that is being written. Parts are read back
// from the disk, so it holds none in memory. It is for one goroutine.
type upload struct {
	bucket   *Bucket
	key      string
	file     *os.File
	partSize int64

	ctx     context.Context //nolint:containedctx // the upload's lifetime
	cancel  context.CancelCauseFunc
	id      string // of the multipart upload, from its first part until it is complete
	parts   []*minio.CompletePart
	slots   chan struct{}
	running sync.WaitGroup
}

// newUpload takes the size that the file will have, or 0 or less. The caller must call close.
func (b *Bucket) newUpload(ctx context.Context, name, path string, size int64) (*upload, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	u := &upload{bucket: b, key: b.prefix + name, file: file, partSize: max(leastPart, size/maxParts+1), slots: make(chan struct{}, partsInFlight)}
	u.ctx, u.cancel = context.WithCancelCause(ctx)
	return u, nil
}

func (u *upload) begun() int64 { return int64(len(u.parts)) * u.partSize }

// grown starts the parts that a file of this size has filled. It waits while the bucket
// lags, which slows the file's sender: that one is then never left long without an answer.
func (u *upload) grown(size int64) error {
	for size-u.begun() > u.partSize && u.ctx.Err() == nil {
		u.startPart(u.partSize)
	}
	return context.Cause(u.ctx)
}

func (u *upload) startPart(size int64) {
	b := u.bucket
	if u.id == "" {
		err := b.request(u.ctx, "write to", b.stall, func(ctx context.Context, _ func()) (err error) {
			u.id, err = b.s3.NewMultipartUpload(ctx, b.name, u.key, minio.PutObjectOptions{})
			return err
		})
		if err != nil {
			u.cancel(err)
			return
		}
	}
	section, part := io.NewSectionReader(u.file, u.begun(), size), &minio.CompletePart{PartNumber: len(u.parts) + 1}
	u.parts = append(u.parts, part)
	u.slots <- struct{}{}
	u.running.Go(func() {
		defer func() { <-u.slots }()
		err := b.send(u.ctx, section, func(ctx context.Context, body io.Reader, sum string) error {
			stored, err := b.s3.PutObjectPart(ctx, b.name, u.key, u.id, part.PartNumber, body, size, minio.PutObjectPartOptions{Md5Base64: sum, DisableContentSha256: true})
			part.ETag = stored.ETag
			return err
		})
		if err != nil {
			u.cancel(err)
		}
	})
}

// finish returns once the bucket has the whole file.
func (u *upload) finish(size int64) error {
	b := u.bucket
	if err := u.grown(size); err != nil {
		return err
	}
	if u.id == "" {
		return b.putWhole(u.ctx, u.key, io.NewSectionReader(u.file, 0, size))
	}
	u.startPart(size - u.begun())
	if u.running.Wait(); u.ctx.Err() != nil {
		return context.Cause(u.ctx)
	}
	parts := make([]minio.CompletePart, len(u.parts))
	for i, part := range u.parts {
		parts[i] = *part
	}
	err := b.request(u.ctx, "write to", b.stall+time.Duration(size/slowestJoin)*time.Second, func(ctx context.Context, _ func()) error {
		_, err := b.s3.CompleteMultipartUpload(ctx, b.name, u.key, u.id, parts, minio.PutObjectOptions{})
		return err
	})
	if err == nil {
		u.id = ""
	}
	return err
}

// close leaves the parts of an unfinished upload in the bucket, under id.
func (u *upload) close() {
	u.cancel(nil)
	u.running.Wait()
	_ = u.file.Close() // it was only read
}

func (b *Bucket) putWhole(ctx context.Context, key string, section *io.SectionReader) error {
	return b.send(ctx, section, func(ctx context.Context, body io.Reader, sum string) error {
		_, err := b.s3.PutObject(ctx, b.name, key, body, section.Size(), sum, "", minio.PutObjectOptions{DisableContentSha256: true})
		return err
	})
}

// send gives call a body and its Content-MD5. The signature covers that header, and the
// storage refuses a body that differs, so no second digest is needed.
func (b *Bucket) send(ctx context.Context, section *io.SectionReader, call func(ctx context.Context, body io.Reader, sum string) error) error {
	digest := md5.New()
	if _, err := io.CopyN(digest, io.NewSectionReader(section, 0, section.Size()), section.Size()); err != nil {
		return err
	}
	patience := b.stall + time.Duration(min(section.Size(), leastPart)/slowestLink)*time.Second
	return b.request(ctx, "write to", patience, func(ctx context.Context, progress func()) error {
		return call(ctx, watchedSection{section, progress}, base64.StdEncoding.EncodeToString(digest.Sum(nil)))
	})
}
