// Package content is the MCData content server's storage (TS 23.282 6.6.3.1.5):
// one pool for all users, with a quota and expiry.
package content

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"hash"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"example.com/flutecast/internal/bucket"
	"example.com/flutecast/internal/database"
	"example.com/flutecast/internal/disk"
	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/internal/server/store"
	"example.com/flutecast/mcdata/wire"
)

// maxFiles bounds what the quota does not: very many small files.
const maxFiles = 100_000

// Pool stores files under random IDs.
type Pool struct {
	dir    string
	cache  *bucket.Cache // nil unless the files are kept in a bucket, and dir has only copies
	space  disk.Space
	store  *store.Store
	quota  int64
	expiry time.Duration

	mu    sync.Mutex
	used  int64 // stored, and claimed by uploads in progress
	files int
	parts map[string]*part // by path
}

// Config describes a Pool.
type Config struct {
	Dir    string
	Store  *store.Store
	Quota  int64
	Expiry time.Duration
	// MakeRoom, if set, frees room on a full disk from another's files, and reports whether it did.
	MakeRoom func(ctx context.Context, shortBy int64) bool
	Logger   *slog.Logger
}

// Open counts the recorded files, and removes the uploads that a crash cut short. The
// files are kept in the bucket of ctx, if it has one.
func Open(ctx context.Context, c Config) (*Pool, error) {
	dir := c.Dir
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	files, err := c.Store.Files()
	if err != nil {
		return nil, err
	}
	p := &Pool{dir: dir, store: c.Store, quota: c.Quota, expiry: c.Expiry, files: len(files)}
	p.space = disk.Space{Dir: dir, Keep: disk.Headroom(dir), Reclaim: c.MakeRoom}
	for _, f := range files {
		p.used += f.Size
	}
	if err := p.findParts(); err != nil {
		return nil, err
	}
	if b := bucket.From(ctx); b != nil {
		return p, p.openCache(b, database.TermOf(ctx), files, c.Logger)
	}
	known := map[string]bool{}
	for _, f := range files {
		known[f.ID] = true
		if info, err := os.Stat(p.path(f.ID)); err != nil || info.Size() != f.Size {
			c.Logger.Error("a stored MCData file is missing or damaged", "name", f.Name, "owner", f.Owner)
		}
	}
	return p, p.clear(known, c.Logger)
}

// Close ends the transfers to and from the bucket. p may be nil.
func (p *Pool) Close() {
	if p != nil {
		p.cache.Close()
	}
}

// clear takes out what has no record.
func (p *Pool) clear(known map[string]bool, log *slog.Logger) error {
	unfinished, _ := os.ReadDir(p.unfinishedDir()) // an earlier release made none
	var err error
	for _, mark := range unfinished {
		if !known[mark.Name()] {
			_ = os.Remove(p.path(mark.Name())) // the crash may have come before it
		}
		err = errors.Join(err, os.Remove(p.markOf(mark.Name())))
	}
	entries, listErr := os.ReadDir(p.dir)
	var unclaimed []string
	for _, entry := range entries {
		if name := entry.Name(); !known[name] && !entry.IsDir() && database.IsData(name) {
			unclaimed = append(unclaimed, name)
		}
	}
	return errors.Join(err, listErr, database.SetAside(p.dir, unclaimed, log))
}

// An empty file in this folder marks each upload that is under way, which tells it
// from a whole file whose record has been lost.
func (p *Pool) unfinishedDir() string { return filepath.Join(filepath.Dir(p.dir), "unfinished") }

func (p *Pool) markOf(id string) string { return filepath.Join(p.unfinishedDir(), id) }

// Health returns why the pool cannot take files at present.
func (p *Pool) Health() error { return disk.Probe(p.dir) }

// noRoom turns a full disk into a refusal that says so.
func noRoom(err error) error {
	if database.Full(err) {
		return wire.Errorf(wire.Full, "content", "the server's disk is full")
	}
	return err
}

func (p *Pool) path(id string) string { return filepath.Join(p.dir, id) }

// Usage returns the bytes in use, and the quota.
func (p *Pool) Usage() (used, quota int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.used, p.quota
}

// claim keeps the last tenth of the quota for urgent files, and half of that for
// emergencies. Uploads that broke off make way for any.
func (p *Pool) claim(size int64, files int, u wire.Urgency) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	kept := int(wire.Emergency - u) // in twentieths
	limit, fileLimit := p.quota-p.quota/20*int64(kept), maxFiles-maxFiles/20*kept
	if size > limit-p.used || p.files+files > fileLimit {
		p.dropParts(time.Now())
	}
	if files > 0 && p.files >= fileLimit {
		return wire.Errorf(wire.Full, "content", "the storage pool holds %d files, and takes no more", p.files)
	}
	if size > max(0, limit-p.used) {
		return wire.Errorf(wire.Full, "content", "the storage pool has %d bytes free, and the file needs more", max(0, limit-p.used))
	}
	p.used, p.files = p.used+size, p.files+files
	return nil
}

// release gives back the room of one file.
func (p *Pool) release(size int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.used, p.files = p.used-size, p.files-1
}

// Description is what is known of a file before its bytes.
type Description struct {
	Owner, Name, Type string
	Size              int64  // negative if not known
	SHA256            string // if given, the bytes must match
	Limit             int64  // the maximum data size for FD that applies
	Urgency           wire.Urgency
	// Key, if set, keeps the bytes of an upload that breaks off. A later one of the
	// same owner and key brings only what follows Offset.
	Key    string
	Offset int64
}

// Upload is a file being written.
type Upload struct {
	pool             *Pool
	id               string
	about            Description
	space            disk.Space
	file             *os.File
	copy             *bucket.Incoming // nil without a bucket
	digest           hash.Hash
	written, claimed int64
	done             bool
	part             string // the file's path until Commit, if the upload can be resumed
}

// Create starts a file. The caller must call Discard, also after Commit.
func (p *Pool) Create(d Description) (*Upload, error) {
	u := &Upload{pool: p, id: rand.Text(), about: d, space: p.space, digest: sha256.New()}
	if d.Urgency > wire.Normal {
		u.space.Keep /= 2
	}
	if d.Offset > 0 {
		return u, u.resume()
	}
	if err := p.claim(0, 1, d.Urgency); err != nil {
		return nil, err
	}
	err := u.grow(d.Size)
	if err == nil {
		u.startPart()
		err = u.create()
	}
	if err != nil {
		u.Discard()
		return nil, noRoom(err)
	}
	return u, nil
}

// Making room takes a few seconds at most, so it needs no context of the caller's.
func (u *Upload) create() error {
	ctx := context.Background()
	if err := u.space.Need(ctx, max(u.about.Size, 0)); err != nil {
		return err
	}
	if err := os.MkdirAll(u.pool.unfinishedDir(), 0o700); err != nil {
		return err
	}
	mark, err := u.space.Create(ctx, u.pool.markOf(u.id))
	if err != nil {
		return err
	}
	_ = mark.Close() // nothing was written
	if u.file, err = u.space.Create(ctx, u.Path()); err != nil {
		return err
	}
	return u.startCopy()
}

func (u *Upload) startCopy() (err error) {
	u.copy, err = u.pool.cache.Begin(context.Background(), u.id, u.Path(), u.about.Size)
	return err
}

// Path is where the bytes are, during the upload and after Commit. It changes only if the upload has a Key.
func (u *Upload) Path() string { return cmp.Or(u.part, u.pool.path(u.id)) }

func (u *Upload) grow(size int64) error {
	if size > u.about.Limit {
		return protocol.TooLarge(u.about.Limit)
	}
	if size > u.claimed {
		if err := u.pool.claim(size-u.claimed, 0, u.about.Urgency); err != nil {
			return err
		}
		u.claimed = size
	}
	return nil
}

func (u *Upload) Write(b []byte) (int, error) {
	if err := u.grow(u.written + int64(len(b))); err != nil {
		return 0, err
	}
	n, err := u.space.Write(context.Background(), u.file, b)
	u.digest.Write(b[:n])
	u.written += int64(n)
	if err != nil {
		return n, noRoom(err)
	}
	return n, away(u.copy.Grown(u.written))
}

// Commit checks the size and digest, and makes the file durable.
func (u *Upload) Commit(ctx context.Context) (*store.File, error) {
	d := u.about
	f := &store.File{ID: u.id, Owner: d.Owner, Content: wire.Content{
		Name: d.Name, Type: d.Type, Size: u.written, SHA256: hex.EncodeToString(u.digest.Sum(nil)),
		Expires: time.Now().Add(u.pool.expiry).UTC().Truncate(time.Millisecond),
	}}
	if d.Size >= 0 && d.Size != f.Size {
		return nil, wire.Errorf(wire.Invalid, "content.size", "%d bytes were announced and %d arrived", d.Size, f.Size)
	}
	if err := CheckDigest(d.SHA256, f); err != nil {
		return nil, err
	}
	if err := errors.Join(u.file.Sync(), u.file.Close()); err != nil {
		return nil, noRoom(err)
	}
	if err := u.copy.Finish(f.Size, u.digest.Sum(nil)); err != nil {
		return nil, away(err)
	}
	if u.part != "" {
		if err := os.Rename(u.part, u.pool.path(u.id)); err != nil {
			return nil, err
		}
		u.endPart()
	}
	if dir, err := os.Open(u.pool.dir); err == nil {
		_ = dir.Sync() // Windows cannot
		_ = dir.Close()
	}
	if err := u.pool.store.WriteAs(ctx, d.Urgency, func(tx *store.Tx) error { return tx.AddFile(f) }); err != nil {
		return nil, noRoom(err)
	}
	_ = os.Remove(u.pool.markOf(u.id)) // Open clears what this leaves
	u.done = true
	return f, nil
}

// CheckDigest compares a claimed SHA-256, which may be empty, with the file's.
func CheckDigest(claimed string, f *store.File) error {
	digest, _ := hex.DecodeString(claimed)
	if claimed != "" && hex.EncodeToString(digest) != f.SHA256 {
		return wire.Errorf(wire.Invalid, "content.sha256", "does not match the file")
	}
	return nil
}

// Discard removes the file unless it was committed.
func (u *Upload) Discard() {
	if u.done {
		return
	}
	u.done = true
	u.copy.Abort()
	_ = u.file.Close()
	_, _ = os.Remove(u.Path()), os.Remove(u.pool.markOf(u.id)) // Open clears what this leaves
	u.endPart()
	u.pool.release(u.claimed)
}

// Put stores all of r.
func (p *Pool) Put(ctx context.Context, d Description, r io.Reader) (*store.File, error) {
	u, err := p.Create(d)
	if err != nil {
		return nil, err
	}
	defer u.Discard()
	source := &source{Reader: r}
	if _, err := io.CopyBuffer(u, source, make([]byte, min(max(d.Size, 32<<10), 256<<10))); err != nil {
		if source.broke {
			u.suspend()
		}
		return nil, err
	}
	return u.Commit(ctx)
}

// Open reads a stored file. It may have to wait for a copy from the bucket.
func (p *Pool) Open(ctx context.Context, f *store.File, u wire.Urgency) (*os.File, error) {
	if p.cache == nil {
		return os.Open(p.path(f.ID))
	}
	file, err := p.cache.Open(ctx, f.ID, u > wire.Normal)
	return file, away(err)
}

// Remove deletes a file, if it is still there.
func (p *Pool) Remove(ctx context.Context, id string) error {
	var f *store.File
	forget := func(tx *store.Tx) (err error) {
		if f, err = tx.File(id); f == nil {
			return err
		}
		return tx.DeleteFile(id)
	}
	err := p.store.Write(ctx, forget)
	if database.Full(err) { // even a deletion needs room, which the file can give
		_ = os.Remove(p.path(id))
		err = p.store.Write(ctx, forget)
	}
	if err != nil || f == nil {
		return err
	}
	p.release(f.Size)
	p.cache.Delete(id)
	if err := os.Remove(p.path(id)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Sweep removes the files that have expired.
func (p *Pool) Sweep(ctx context.Context, now time.Time) error {
	p.mu.Lock()
	p.dropParts(now.Add(-p.expiry))
	p.mu.Unlock()
	files, err := p.store.ExpiredFiles(now)
	for _, f := range files {
		err = errors.Join(err, p.Remove(ctx, f.ID))
	}
	return err
}
