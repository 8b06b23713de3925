// Package refill tells a sender that a file which it cannot read is only a cached copy,
// and will be back. It goes by the file's folder, so that it is no part of the sender's API.
package refill

import (
	"path/filepath"
	"sync"
)

// Cache is a folder of copies. Its methods do not wait.
type Cache interface {
	// Has reports whether a file's copy is there, and verified.
	Has(name string) bool
	// Missed is told of a copy that could not be opened. It returns a channel that is closed
	// when the next try to fetch it has ended, or nil if the file will not be back.
	Missed(name string) <-chan struct{}
}

var caches sync.Map // by folder

// Register makes a cache known until remove is called.
func Register(dir string, c Cache) (remove func()) {
	dir = filepath.Clean(dir)
	caches.Store(dir, c)
	return func() { caches.CompareAndDelete(dir, c) }
}

func cacheOf(path string) (c Cache, name string) {
	dir, name := filepath.Split(path)
	found, _ := caches.Load(filepath.Clean(dir))
	c, _ = found.(Cache)
	return c, name
}

// Absent reports whether path is that of a cached copy which is not ready.
func Absent(path string) bool {
	c, name := cacheOf(path)
	return c != nil && !c.Has(name)
}

// Pending is the error of a file whose copy is being fetched.
type Pending struct {
	Done <-chan struct{} // closed when that has succeeded or failed
}

func (*Pending) Error() string { return "its cached copy is being fetched" }

// Request asks for a missing or altered file to be put back. It returns nil if it will not be.
func Request(path string) *Pending {
	if c, name := cacheOf(path); c != nil {
		if done := c.Missed(name); done != nil {
			return &Pending{done}
		}
	}
	return nil
}
