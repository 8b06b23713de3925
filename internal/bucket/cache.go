package bucket

import (
	"context"
	"errors"
	"hash"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"example.com/flutecast/internal/disk"
	"example.com/flutecast/internal/refill"
)

// BackSpool makes c the store behind an ingest.Spool that has just been opened on its
// folder. Package ingest sets it, so that a Cache is no part of its API.
var BackSpool func(spool any, c *Cache)

// Term is one stretch of being the active server.
type Term interface {
	// Held fails once the server has lost its place.
	Held() error
	// Done is closed then.
	Done() <-chan struct{}
}

// File is what a record says of an object.
type File struct {
	Name   string
	Size   int64
	Digest []byte
}

// CacheConfig describes a [Cache].
type CacheConfig struct {
	Dir     string
	Files   []File           // all that have a record
	NewHash func() hash.Hash // of their digests
	// Named reads from the database the names that have a record now.
	Named  func(context.Context) (map[string]bool, error)
	Term   Term
	Logger *slog.Logger
}

// Cache is a folder with copies of a bucket's files. A copy is fetched when it is wanted,
// and makes way when the disk is short. It is safe for concurrent use.
//
// A nil Cache is that of a server with no bucket, whose folder has the files themselves.
// The methods that say so take one.
type Cache struct {
	CacheConfig
	bucket *Bucket
	space  disk.Space
	lanes  lanes
	away   atomic.Bool // as last logged

	ctx        context.Context //nolint:containedctx // the cache's lifetime
	cancel     context.CancelCauseFunc
	workers    sync.WaitGroup
	unregister func()
	wake       chan struct{}

	// Under bucket.mu.
	entries   map[string]*entry
	uploading map[string]bool
	rubbish   []rubbish
}

type entry struct {
	File
	onDisk, verified bool
	lost             bool
	used             time.Time
	missed           func() // set while the copy must stay
	fill             *fill  // while it is being fetched
}

// OpenCache clears the folder of all but copies of the files. It sends no request, and so deletes nothing in the bucket.
func (b *Bucket) OpenCache(cfg CacheConfig) (*Cache, error) {
	if err := os.MkdirAll(cfg.Dir, 0o700); err != nil {
		return nil, err
	}
	c := &Cache{
		CacheConfig: cfg, bucket: b, lanes: newLanes(), wake: make(chan struct{}, 1),
		entries: make(map[string]*entry, len(cfg.Files)), uploading: map[string]bool{},
	}
	c.space = disk.Space{Dir: cfg.Dir, Keep: disk.Headroom(cfg.Dir), Reclaim: c.Evict}
	for _, f := range cfg.Files {
		c.entries[f.Name] = &entry{File: f}
	}
	c.Files = nil
	found, err := os.ReadDir(cfg.Dir)
	for _, item := range found {
		info, statErr := item.Info()
		if e := c.entries[item.Name()]; e != nil && statErr == nil && info.Size() == e.Size {
			e.onDisk, e.used = true, info.ModTime()
		} else if !item.IsDir() {
			err = errors.Join(err, os.Remove(c.path(item.Name())))
		}
	}
	if err != nil {
		return nil, err
	}
	c.ctx, c.cancel = context.WithCancelCause(context.Background())
	c.unregister = refill.Register(cfg.Dir, c)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.caches = append(b.caches, c)
	c.workers.Go(c.tend)
	c.workers.Go(c.collectRegularly)
	c.workers.Go(func() {
		select {
		case <-cfg.Term.Done():
			c.cancel(ErrUnavailable)
		case <-c.ctx.Done():
		}
	})
	return c, nil
}

// Close ends all transfers. What was still to be deleted is left to a later collection. c may be nil.
func (c *Cache) Close() {
	if c == nil {
		return
	}
	b := c.bucket
	b.mu.Lock() // see fetch
	c.cancel(ErrUnavailable)
	b.caches = slices.DeleteFunc(b.caches, func(other *Cache) bool { return other == c })
	b.mu.Unlock()
	c.workers.Wait()
	c.unregister()
	b.Close()
}

func (c *Cache) path(name string) string { return filepath.Join(c.Dir, filepath.Base(name)) }

// with calls do under the lock, if the file is known.
func (c *Cache) with(name string, do func(*entry)) {
	if c == nil {
		return
	}
	c.bucket.mu.Lock()
	defer c.bucket.mu.Unlock()
	if e := c.entries[name]; e != nil {
		do(e)
	}
}

// Sizes returns those of all files, with a copy or not, by name.
func (c *Cache) Sizes() map[string]int64 {
	c.bucket.mu.Lock()
	defer c.bucket.mu.Unlock()
	sizes := make(map[string]int64, len(c.entries))
	for name, e := range c.entries {
		sizes[name] = e.Size
	}
	return sizes
}

// Has reports whether a file has a copy that was verified. That is always so if c is nil.
func (c *Cache) Has(name string) bool {
	has := c == nil
	c.with(name, func(e *entry) { has = e.verified })
	return has
}

// Keep exempts a copy from eviction, until it is called with a nil function. That
// function is called if a sender finds the copy gone even so. c may be nil.
func (c *Cache) Keep(name string, missed func()) { c.with(name, func(e *entry) { e.missed = missed }) }

// Distrust has a copy verified, and replaced if need be, by the next Fetch.
func (c *Cache) Distrust(name string) { c.with(name, func(e *entry) { e.verified = false }) }

// Forget gives up a file whose copy the caller removes. Its object stays, for Delete
// or a later collection. c may be nil.
func (c *Cache) Forget(name string) {
	c.with(name, func(e *entry) {
		if delete(c.entries, name); e.fill != nil {
			e.fill.cancel(ErrLost)
		}
	})
}

// Evict removes the copies that were used longest ago, from all of the bucket's caches, and
// reports whether it removed any. It removes none if that would not free enough.
func (c *Cache) Evict(_ context.Context, shortBy int64) bool {
	type spare struct {
		*entry
		path string
	}
	var spares []spare
	var available int64
	c.bucket.mu.Lock()
	for _, cache := range c.bucket.caches {
		for _, e := range cache.entries {
			if e.onDisk && e.missed == nil && e.fill == nil {
				spares, available = append(spares, spare{e, cache.path(e.Name)}), available+e.Size
			}
		}
	}
	slices.SortFunc(spares, func(a, b spare) int { return a.used.Compare(b.used) })
	var doomed []string
	for i := 0; available >= shortBy && shortBy > 0; i++ {
		// Freeing a large file takes long, and its name must be free at once for a new copy.
		spare := spares[i]
		if os.Rename(spare.path, spare.path+evictedSuffix) == nil {
			doomed = append(doomed, spare.path+evictedSuffix)
		}
		spare.onDisk, spare.verified = false, false
		available, shortBy = available-spare.Size, shortBy-spare.Size
	}
	c.bucket.mu.Unlock()
	for _, path := range doomed {
		_ = os.Remove(path) // or the next OpenCache does
	}
	return len(doomed) > 0
}

// conceal logs a fault of the storage, and returns one that anyone may read. To a
// client, a key that has been revoked is as passing as a server that is away.
func (c *Cache) conceal(ctx context.Context, err error) error {
	switch _, ofStorage := errors.AsType[storageError](err); {
	case err == nil:
		return nil
	case c.ctx.Err() != nil:
		return ErrUnavailable
	case !ofStorage || ctx.Err() != nil:
		return err
	case !c.away.Swap(true):
		c.Logger.Error("the object storage cannot be used, so new files are refused; still trying", "folder", c.bucket.String(), "error", err)
	}
	return ErrUnavailable
}
