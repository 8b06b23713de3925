// Package ingest takes files in, by push or pull, and stores them durably with
// their digests.
//
// A [Spool] is a folder under a quota. A file is in it whole and synced, or not
// at all. A [Fetcher] fills a spool from HTTP origins.
package ingest

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"example.com/flutecast/internal/bucket"
	"example.com/flutecast/internal/disk"
)

// Reasons why a file was not stored.
var (
	// ErrQuota means that the quota is used up, or that the disk is full.
	ErrQuota = errors.New("no room in the spool")
	// ErrTooLarge means that the file is over its MaxSize.
	ErrTooLarge = errors.New("file too large")
	// ErrStalled means that the other side sent too slowly.
	ErrStalled = errors.New("transfer stalled")
	// ErrBroken means that the file was cut short, or does not match its declared length or digest.
	ErrBroken = errors.New("transfer broken")
)

const (
	partSuffix = ".part"
	fileSuffix = ".file"
)

// File is a stored file. Keep Name rather than Path, so that the folder can move.
type File struct {
	Name, Path string // in the spool, and on the disk
	Size       int64  // in bytes
	XXH64, MD5 []byte // digests of the content; XXH64 is big-endian
	SHA256     []byte // if asked for
}

// Options describe one incoming file.
type Options struct {
	Size    int64  // the declared length, reserved at the start and checked at the end; 0 or less if unknown
	MaxSize int64  // 0 for no limit but the quota
	MD5     []byte // the declared digest, if any
	SHA256  bool   // compute SHA-256 too

	stall time.Duration // of Receive; tests shorten it
}

// Spool is a folder of files. It is safe for concurrent use within one process.
type Spool struct {
	// Reclaim, if set before use, is asked to Remove files when an incoming one
	// would pass the quota, or overfill the disk, by shortBy bytes. It is asked again
	// as long as it frees something.
	Reclaim func(ctx context.Context, shortBy int64)
	// KeepFree, if set before use, is how many bytes of the disk incoming files leave free.
	KeepFree int64

	dir     string
	quota   int64
	removed atomic.Int64  // files, ever
	cache   *bucket.Cache // nil unless the files are kept in a bucket, and the folder has only copies

	mu    sync.Mutex
	used  int64            // stored and reserved
	sizes map[string]int64 // by name
}

// OpenSpool opens or creates a spool of at most quota bytes, or of any size if
// quota is 0. It removes what a crash left unfinished.
func OpenSpool(dir string, quota int64) (*Spool, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	s := &Spool{dir: dir, quota: quota, sizes: map[string]int64{}}
	for _, entry := range entries {
		switch filepath.Ext(entry.Name()) {
		case partSuffix:
			if err := os.Remove(s.Path(entry.Name())); err != nil {
				return nil, err
			}
		case fileSuffix:
			info, err := entry.Info()
			if err != nil {
				return nil, err
			}
			s.sizes[entry.Name()] = info.Size()
			s.used += info.Size()
		}
	}
	return s, syncDir(filepath.Dir(filepath.Clean(dir)))
}

func init() {
	bucket.BackSpool = func(spool any, c *bucket.Cache) {
		s := spool.(*Spool)
		s.cache, s.used, s.sizes = c, 0, map[string]int64{}
		for name, size := range c.Sizes() {
			s.sizes[name] = size
			s.used += size
		}
	}
}

// Path returns where the named file is kept.
func (s *Spool) Path(name string) string { return filepath.Join(s.dir, filepath.Base(name)) }

// Usage returns the bytes stored or reserved, and the quota.
func (s *Spool) Usage() (used, quota int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.used, s.quota
}

// Put stores r under a new name. On success the file is on disk; on failure
// nothing is left. The context is checked between reads and cannot interrupt one.
func (s *Spool) Put(ctx context.Context, r io.Reader, opts Options) (_ File, err error) {
	room := reservation{spool: s, limit: opts.MaxSize}
	name := strings.ToLower(rand.Text()) + fileSuffix
	path := s.Path(name)
	var upload *bucket.Incoming
	defer func() {
		if err != nil {
			upload.Abort()
			_, _ = os.Remove(path+partSuffix), os.Remove(path)
			room.cancel()
		}
		if disk.Full(err) {
			err = fmt.Errorf("%w: %w", ErrQuota, disk.ErrFull)
		}
	}()
	if err := room.grow(ctx, opts.Size); err != nil {
		return File{}, err
	}
	space := disk.Space{Dir: s.dir, Keep: s.KeepFree, Reclaim: s.reclaim}
	if s.cache != nil {
		space.Reclaim = s.cache.Evict
	}
	if err := space.Need(ctx, opts.Size); err != nil {
		return File{}, err
	}
	out, err := space.Create(ctx, path+partSuffix)
	if err != nil {
		return File{}, err
	}
	var file File
	if upload, err = s.cache.Begin(ctx, name, out.Name(), opts.Size); err == nil {
		file, err = store(ctx, out, space, r, opts.SHA256, room.grow, upload)
	}
	if closeErr := out.Close(); err == nil {
		err = closeErr
	}
	if err != nil {
		return File{}, err
	}
	if err := opts.check(file); err != nil {
		return File{}, err
	}
	if err := upload.Finish(file.Size, file.XXH64); err != nil {
		return File{}, uploadError(ctx, err)
	}
	if err := os.Rename(out.Name(), path); err != nil {
		return File{}, err
	}
	if err := syncDir(s.dir); err != nil {
		return File{}, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sizes[name] = file.Size
	file.Name, file.Path = name, path
	return file, nil
}

// reclaim reports whether any file went while Reclaim ran.
func (s *Spool) reclaim(ctx context.Context, shortBy int64) bool {
	if s.Reclaim == nil {
		return false
	}
	before := s.removed.Load()
	s.Reclaim(ctx, shortBy)
	return s.removed.Load() != before
}

func (o Options) check(file File) error {
	if o.Size > 0 && file.Size != o.Size {
		return fmt.Errorf("%w: got %d bytes, and %d were declared", ErrBroken, file.Size, o.Size)
	}
	if o.MD5 != nil && !bytes.Equal(o.MD5, file.MD5) {
		return fmt.Errorf("%w: the content does not match its declared MD5", ErrBroken)
	}
	return nil
}

// Remove deletes a file and frees its share of the quota. An unknown name is no error.
func (s *Spool) Remove(name string) error {
	s.mu.Lock()
	_, known := s.sizes[name]
	s.mu.Unlock()
	if !known {
		return nil
	}
	s.cache.Forget(name)
	// Not under the lock: freeing a large file takes long.
	if err := os.Remove(s.Path(name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.used -= s.sizes[name]
	s.removed.Add(1)
	delete(s.sizes, name)
	return nil
}

// Sweep removes every file for which keep returns false. Call it at start-up,
// for files that were stored just before a crash and never recorded.
func (s *Spool) Sweep(keep func(name string) bool) error {
	s.mu.Lock()
	names := make([]string, 0, len(s.sizes))
	for name := range s.sizes {
		names = append(names, name)
	}
	s.mu.Unlock()
	var errs []error
	for _, name := range names {
		if !keep(name) {
			errs = append(errs, s.Remove(name))
		}
	}
	return errors.Join(errs...)
}

// reservation is one incoming file's share of the quota.
type reservation struct {
	spool       *Spool
	limit, held int64
}

func (r *reservation) grow(ctx context.Context, size int64) error {
	s := r.spool
	switch {
	case size <= r.held:
		return nil
	case r.limit > 0 && size > r.limit:
		return fmt.Errorf("%w: the limit is %d bytes", ErrTooLarge, r.limit)
	}
	for reclaiming := size <= s.quota; ; {
		shortBy := r.take(size)
		if shortBy == 0 {
			return nil
		}
		if !reclaiming {
			return fmt.Errorf("%w: the file needs %d bytes or more, and %d of %d are free", ErrQuota, size, max(0, size-shortBy), s.quota)
		}
		reclaiming = s.reclaim(ctx, shortBy)
	}
}

// take raises the reservation to size, or returns how many bytes are lacking.
func (r *reservation) take(size int64) (shortBy int64) {
	s := r.spool
	s.mu.Lock()
	defer s.mu.Unlock()
	if free := s.quota - s.used + r.held; s.quota > 0 && size > free {
		return size - max(0, free)
	}
	s.used += size - r.held
	r.held = size
	return 0
}

func (r *reservation) cancel() {
	r.spool.mu.Lock()
	defer r.spool.mu.Unlock()
	r.spool.used -= r.held
}

func syncDir(dir string) error {
	if runtime.GOOS == "windows" { // it cannot sync a folder
		return nil
	}
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}
