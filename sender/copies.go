package sender

import (
	"os"
	"time"

	"example.com/flutecast/internal/scratch"
	"example.com/flutecast/internal/trust"
	"example.com/flutecast/sender/internal/session"
)

const keepCiphertexts = 30 * 24 * time.Hour

// copies is how files are prepared, and the folder for their compressed or encrypted forms.
type copies struct {
	session.Options
	folder *scratch.Folder
}

func newCopies(cfg *Config) (_ *copies, err error) {
	c := &copies{Options: session.Options{MD5: cfg.MD5, SHA256: cfg.SigningKey != "", Gzip: cfg.Gzip, Logger: cfg.Logger}}
	if cfg.Key != "" {
		if c.Key, err = trust.LoadGroupKey(cfg.Key); err != nil {
			return nil, err
		}
	}
	if c.Key == nil && !c.Gzip {
		return c, nil
	}
	if c.Key != nil && cfg.CacheDir != "" {
		c.Cache = cfg.CacheDir
		if err := os.MkdirAll(c.Cache, 0o700); err != nil {
			return nil, err
		}
		if err := session.PruneCiphertexts(c.Cache, keepCiphertexts); err != nil {
			cfg.Logger.Warn("cannot remove old ciphertexts", "error", err)
		}
	}
	// Within the cache, so that a ciphertext can have a name in both.
	if c.folder, err = scratch.New(c.Cache); err != nil {
		return nil, err
	}
	c.Dir = c.folder.Path
	return c, nil
}

func (c *copies) remove() error {
	if c == nil {
		return nil
	}
	return c.folder.Remove()
}
