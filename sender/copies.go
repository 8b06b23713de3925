package sender

import (
	"os"
	"time"

	"example.com/flutecast/internal/trust"
	"example.com/flutecast/sender/internal/session"
)

const keepCiphertexts = 30 * 24 * time.Hour

// copies is how files are prepared, and the folder for their compressed or encrypted forms.
type copies struct {
	session.Options
	temporary bool
}

func newCopies(cfg *Config) (_ *copies, err error) {
	c := &copies{Options: session.Options{MD5: cfg.MD5, SHA256: cfg.SigningKey != "", Gzip: cfg.Gzip}}
	if cfg.Key != "" {
		if c.Key, err = trust.LoadGroupKey(cfg.Key); err != nil {
			return nil, err
		}
	}
	switch {
	case c.Key != nil && cfg.CacheDir != "":
		c.Dir = cfg.CacheDir
		if err = os.MkdirAll(c.Dir, 0o700); err == nil {
			err = session.PruneCiphertexts(c.Dir, keepCiphertexts)
		}
	case c.Key != nil || c.Gzip:
		c.Dir, err = os.MkdirTemp("", "flutecast-send-")
		c.temporary = true
	}
	return c, err
}

func (c *copies) remove() error {
	if c == nil || !c.temporary {
		return nil
	}
	return os.RemoveAll(c.Dir)
}
