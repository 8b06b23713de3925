package demo

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync/atomic"
)

// original is a file to send.
type original struct {
	path, name, sha256 string
	size               int64
}

func describe(paths []string) (originals []original, err error) {
	taken := map[string]bool{}
	for _, path := range paths {
		info, err := os.Stat(path)
		if err != nil {
			return nil, err
		}
		o := original{path: path, name: filepath.Base(path), size: info.Size()}
		if !info.Mode().IsRegular() {
			return nil, fmt.Errorf("%s is not a regular file", path)
		}
		if taken[o.name] {
			return nil, fmt.Errorf("two files are named %s, and receivers keep them in one folder", o.name)
		}
		if o.sha256, err = digest(path); err != nil {
			return nil, err
		}
		taken[o.name], originals = true, append(originals, o)
	}
	return originals, nil
}

func digest(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	hash := sha256.New()
	_, err = io.Copy(hash, file)
	return hex.EncodeToString(hash.Sum(nil)), err
}

// check reads a copy back, so that the result does not rest on the receiver's word.
func (o original) check(c Copy, err error) Copy {
	c.Name, c.Size = o.name, o.size
	if err == nil {
		c.SHA256, err = digest(c.Path)
	}
	switch {
	case err != nil:
		c.Error = err.Error()
	case c.SHA256 != o.sha256:
		c.Error = "its SHA-256 differs"
	default:
		c.Verified = true
	}
	return c
}

// link loses packets at random, and counts them.
type link struct {
	loss       float64
	seen, lost atomic.Int64
}

func (l *link) drop() bool {
	l.seen.Add(1)
	lose := rand.Float64() < l.loss
	if lose {
		l.lost.Add(1)
	}
	return lose
}

func (l *link) measured() float64 { return float64(l.lost.Load()) / float64(max(l.seen.Load(), 1)) }
