package bucket

import (
	"context"
	"errors"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
	"golang.org/x/sync/errgroup"
)

const (
	tendEvery    = time.Second
	collectEvery = time.Hour
	// An object with no record is of use only to someone who has put back the wrong
	// database. This is the least time that they have to notice.
	keepUnnamed = 24 * time.Hour

	maxRubbish      = 100_000 // what is beyond it waits for a collection
	deletesInFlight = 8
)

// ourName matches what the BM-SC and the MCData server call their files, and Check its own.
var ourName = regexp.MustCompile(`^([a-z2-7]{26,}\.file|(check-)?[A-Z2-7]{26,})$`)

// rubbish is an object, or with an ID the parts of an upload.
type rubbish struct{ name, upload string }

// Delete is Forget, and has the object deleted in the background. Call it only when no
// record names the file, and the commit that made it so has succeeded. c may be nil.
func (c *Cache) Delete(name string) {
	if c != nil {
		c.Forget(name)
		c.discard(rubbish{name: name})
	}
}

func (c *Cache) discard(list ...rubbish) {
	c.bucket.mu.Lock()
	defer c.bucket.mu.Unlock()
	c.rubbish = append(c.rubbish, list[:min(len(list), maxRubbish-len(c.rubbish))]...)
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

// tend deletes the rubbish, and looks for the end of a fault.
func (c *Cache) tend() {
	tick := time.NewTicker(tendEvery)
	defer tick.Stop()
	for wake := c.wake; ; {
		select {
		case <-wake:
		case <-tick.C:
			_ = os.MkdirAll(c.Dir, 0o700) // a cache may be wiped at any time; the health check tells if this fails
		case <-c.ctx.Done():
			return
		}
		err := c.clear()
		if err == nil && c.away.Load() && c.Term.Held() == nil {
			// Only a write shows that pushes will work again.
			if err = c.bucket.Check(c.ctx); err == nil {
				c.away.Store(false)
				c.Logger.Info("the object storage can be used again", "folder", c.bucket.String())
			}
		}
		if wake = c.wake; c.conceal(c.ctx, err) != nil {
			wake = nil // until the next tick
		}
	}
}

// clear stops at the first fault, and keeps what is left for the next time.
func (c *Cache) clear() error {
	c.bucket.mu.Lock()
	list := c.rubbish
	c.rubbish = nil
	c.bucket.mu.Unlock()
	group, ctx := errgroup.WithContext(c.ctx)
	group.SetLimit(deletesInFlight)
	for i := 0; i < len(list) && ctx.Err() == nil; i++ {
		group.Go(func() (err error) {
			if err = c.destroy(ctx, list[i]); err == nil {
				list[i] = rubbish{}
			}
			return err
		})
	}
	err := group.Wait()
	if list = slices.DeleteFunc(list, func(r rubbish) bool { return r == rubbish{} }); len(list) > 0 {
		c.discard(list...)
	}
	return err
}

func (c *Cache) destroy(ctx context.Context, r rubbish) error {
	b := c.bucket
	if err := c.Term.Held(); err != nil {
		return err
	}
	if r.upload == "" {
		return b.delete(ctx, r.name)
	}
	return b.request(ctx, "abort an upload to", b.stall, func(ctx context.Context, _ func()) error {
		err := b.s3.AbortMultipartUpload(ctx, b.name, b.prefix+r.name, r.upload)
		if answer, _ := errors.AsType[minio.ErrorResponse](err); answer.Code == minio.NoSuchUpload || answer.Code == minio.NoSuchKey {
			return nil
		}
		return err
	})
}

func (c *Cache) collectRegularly() {
	tick := time.NewTicker(collectEvery)
	defer tick.Stop()
	for {
		select {
		case <-tick.C:
			if err := c.Collect(c.ctx, time.Now().Add(-keepUnnamed)); err != nil && c.ctx.Err() == nil {
				c.Logger.Warn("objects that no record names could not be collected; trying again in an hour", "error", err)
			}
		case <-c.ctx.Done():
			return
		}
	}
}

// Collect has the objects and unfinished uploads deleted that are from before a time, and that no
// record names. The cache calls it every hour.
//
// The order makes that safe. An object that was listed, and then not known here, is no upload
// of this term. If after that it has no record, it never gets one: earlier terms can commit nothing.
func (c *Cache) Collect(ctx context.Context, before time.Time) error {
	found, err := c.bucket.listBefore(ctx, before)
	if err != nil {
		return err
	}
	c.bucket.mu.Lock()
	found = slices.DeleteFunc(found, func(r rubbish) bool { return c.uploading[r.name] || r.upload == "" && c.entries[r.name] != nil })
	c.bucket.mu.Unlock()
	if len(found) == 0 {
		return nil
	}
	named, err := c.Named(ctx)
	if err := errors.Join(err, c.bucket.checkSame(ctx), c.Term.Held()); err != nil {
		return err
	}
	if found = slices.DeleteFunc(found, func(r rubbish) bool { return r.upload == "" && named[r.name] }); len(found) > 0 {
		c.Logger.Info("deleting objects and unfinished uploads that no record names", "folder", c.bucket.String(), "count", len(found))
		c.discard(found...)
	}
	return nil
}

// listBefore leaves out whatever someone else has put in the folder.
func (b *Bucket) listBefore(ctx context.Context, before time.Time) (found []rubbish, err error) {
	note := func(key, upload string, since time.Time) {
		if name, ok := strings.CutPrefix(key, b.prefix); ok && ourName.MatchString(name) && !since.IsZero() && since.Before(before) {
			found = append(found, rubbish{name, upload})
		}
	}
	err = b.request(ctx, "list", b.stall, func(ctx context.Context, progress func()) error {
		for object := range b.s3.ListObjectsIter(ctx, b.name, minio.ListObjectsOptions{Prefix: b.prefix}) {
			if progress(); object.Err != nil {
				return object.Err
			}
			note(object.Key, "", object.LastModified)
		}
		return ctx.Err()
	})
	for page := (minio.ListMultipartUploadsResult{IsTruncated: true}); page.IsTruncated && err == nil; {
		err = b.request(ctx, "list the uploads to", b.stall, func(ctx context.Context, _ func()) (err error) {
			page, err = b.s3.ListMultipartUploads(ctx, b.name, b.prefix, page.NextKeyMarker, page.NextUploadIDMarker, "", 1000)
			return err
		})
		for _, upload := range page.Uploads {
			note(upload.Key, upload.UploadID, upload.Initiated)
		}
	}
	return found, err
}
