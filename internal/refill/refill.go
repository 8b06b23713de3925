// Package refill tells a sender that a file which it cannot open is only a cached
// copy, and will be back. It is no part of the sender's API for that reason.
package refill

import (
	"path/filepath"
	"sync"
)

var folders sync.Map // of func(string) bool

// Register has fetch called with the name of each file that is missed in dir, until
// remove is called. It must not wait, and reports whether the file will be back.
func Register(dir string, fetch func(name string) bool) (remove func()) {
	dir = filepath.Clean(dir)
	folders.Store(dir, fetch)
	return func() { folders.Delete(dir) }
}

// Request asks for a missing or altered file to be put back, and reports whether it will be.
func Request(path string) bool {
	fetch, ok := folders.Load(filepath.Dir(path))
	return ok && fetch.(func(string) bool)(filepath.Base(path))
}
