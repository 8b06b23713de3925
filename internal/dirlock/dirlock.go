// Package dirlock keeps two processes from working in one folder.
package dirlock

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
)

// ErrLocked means that the folder has another holder, in this process or another.
var ErrLocked = errors.New("in use by another Flutecast process")

// Acquire creates dir if need be and locks it, without waiting. The operating
// system releases the lock when the process ends, however it ends.
func Acquire(dir string) (release func(), err error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	// The file is never removed: a second holder could then lock a new one.
	f, err := os.OpenFile(filepath.Join(dir, "lock"), os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	return hold(f, dir)
}

// Borrow is Acquire for one who only reads, and creates nothing. A folder
// without a lock, such as a copy of one, has no other holder.
func Borrow(dir string) (release func(), err error) {
	if _, err := os.Stat(dir); err != nil {
		return nil, err
	}
	f, err := os.Open(filepath.Join(dir, "lock"))
	if errors.Is(err, os.ErrNotExist) {
		return func() {}, nil
	} else if err != nil {
		return nil, err
	}
	return hold(f, dir)
}

func hold(f *os.File, dir string) (release func(), err error) {
	if err := lock(f); err != nil {
		_ = f.Close()
		return nil, fmt.Errorf("folder %s: %w", dir, err)
	}
	return sync.OnceFunc(func() {
		unlock(f)
		_ = f.Close()
	}), nil
}
