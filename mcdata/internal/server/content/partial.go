package content

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"os"
	"path/filepath"
	"time"

	"example.com/flutecast/mcdata/wire"
)

// part is the file of an upload that can be resumed. It counts against the
// quota, and lies beside the pool so that it outlasts the process.
type part struct {
	size  int64
	since time.Time     // when it broke off
	busy  chan struct{} // closed when the upload that writes it ends; nil if there is none
}

// source tells an upload that broke off from one that the pool refused.
type source struct {
	io.Reader
	broke bool
}

func (s *source) Read(p []byte) (int, error) {
	n, err := s.Reader.Read(p)
	s.broke = err != nil && !errors.Is(err, io.EOF)
	return n, err
}

func (p *Pool) partsDir() string { return p.dir + "-partial" }

func (p *Pool) partPath(owner, key string) string {
	name := sha256.Sum256([]byte(owner + "\n" + key))
	return filepath.Join(p.partsDir(), hex.EncodeToString(name[:]))
}

func (p *Pool) findParts() error {
	p.parts = map[string]*part{}
	if err := os.MkdirAll(p.partsDir(), 0o700); err != nil {
		return err
	}
	entries, err := os.ReadDir(p.partsDir())
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil {
			p.parts[filepath.Join(p.partsDir(), entry.Name())] = &part{size: info.Size(), since: info.ModTime()}
			p.used, p.files = p.used+info.Size(), p.files+1
		}
	}
	return err
}

// dropParts removes those that broke off before a time. It is called with mu held.
func (p *Pool) dropParts(before time.Time) {
	for path, part := range p.parts {
		if part.since.Before(before) {
			p.dropPart(path)
		}
	}
}

// dropPart reports whether the path is free. It is called with mu held.
func (p *Pool) dropPart(path string) bool {
	if part := p.parts[path]; part != nil && part.busy == nil {
		_ = os.Remove(path) // findParts counts what this leaves
		delete(p.parts, path)
		p.used, p.files = p.used-part.size, p.files-1
	}
	return p.parts[path] == nil
}

// Partial returns how many bytes are kept of an owner's upload.
func (p *Pool) Partial(ctx context.Context, owner, key string) int64 {
	look := func() part {
		p.mu.Lock()
		defer p.mu.Unlock()
		return *cmp.Or(p.parts[p.partPath(owner, key)], &part{})
	}
	if busy := look().busy; busy != nil {
		select {
		case <-busy: // the bytes of the broken connection were still coming in
		case <-time.After(time.Second):
		case <-ctx.Done():
		}
	}
	if now := look(); now.busy == nil {
		return now.size
	}
	return 0
}

// startPart makes a new upload resumable, unless another of its key is running.
func (u *Upload) startPart() {
	p, path := u.pool, u.pool.partPath(u.about.Owner, u.about.Key)
	p.mu.Lock()
	defer p.mu.Unlock()
	if u.about.Key != "" && p.dropPart(path) {
		u.part, p.parts[path] = path, &part{busy: make(chan struct{})}
	}
}

// resume takes over the kept bytes.
func (u *Upload) resume() (err error) {
	p, path := u.pool, u.pool.partPath(u.about.Owner, u.about.Key)
	p.mu.Lock()
	if kept := p.parts[path]; kept != nil && kept.busy == nil && kept.size == u.about.Offset {
		u.part, u.claimed, kept.busy = path, kept.size, make(chan struct{})
	}
	p.mu.Unlock()
	if u.part == "" {
		return wire.Errorf(wire.Conflict, "offset", "is not the size of what is kept of this upload")
	}
	if u.file, err = os.OpenFile(path, os.O_RDWR, 0); err == nil {
		u.written, err = io.Copy(u.digest, u.file)
	}
	if err == nil {
		err = u.startCopy()
	}
	if err = cmp.Or(err, u.grow(u.about.Size)); err != nil {
		u.Discard()
	}
	return err
}

// suspend keeps the bytes for a later upload, if they have a key.
func (u *Upload) suspend() {
	if u.part == "" || u.file.Close() != nil {
		return
	}
	u.done = true
	u.copy.Abort()
	_ = os.Remove(u.pool.markOf(u.id)) // Open clears what this leaves
	p := u.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	close(p.parts[u.part].busy)
	p.parts[u.part] = &part{size: u.written, since: time.Now()}
	p.used -= u.claimed - u.written
}

// endPart forgets the key, once its file is gone or renamed.
func (u *Upload) endPart() {
	p := u.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	if u.part != "" {
		close(p.parts[u.part].busy)
		delete(p.parts, u.part)
		u.part = ""
	}
}
