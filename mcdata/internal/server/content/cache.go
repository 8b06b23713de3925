package content

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"log/slog"
	"os"

	"example.com/flutecast/internal/bucket"
	"example.com/flutecast/mcdata/internal/server/store"
	"example.com/flutecast/mcdata/wire"
)

// openCache makes the pool's folder a cache of the bucket. Copies then make way on a full disk, and no file has to.
func (p *Pool) openCache(b *bucket.Bucket, term bucket.Term, files []store.File, log *slog.Logger) (err error) {
	if err := os.RemoveAll(p.unfinishedDir()); err != nil {
		return err
	}
	cfg := bucket.CacheConfig{Dir: p.dir, NewHash: sha256.New, Named: p.named, Term: term, Logger: log}
	for _, f := range files {
		digest, _ := hex.DecodeString(f.SHA256) // no copy will match a damaged one
		cfg.Files = append(cfg.Files, bucket.File{Name: f.ID, Size: f.Size, Digest: digest})
	}
	if p.cache, err = b.Sub(bucket.MCData).OpenCache(cfg); err == nil {
		p.space.Reclaim = p.cache.Evict
	}
	return err
}

func (p *Pool) named(context.Context) (map[string]bool, error) {
	files, err := p.store.Files()
	names := make(map[string]bool, len(files))
	for _, f := range files {
		names[f.ID] = true
	}
	return names, err
}

// away turns a fault of the bucket, which the cache has logged, into a refusal.
func away(err error) error {
	if errors.Is(err, bucket.ErrUnavailable) {
		return wire.Errorf(wire.Unavailable, "content", "%v; try again", err)
	}
	return err
}
