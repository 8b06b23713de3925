// Package disk knows how much room a disk has, and which errors mean that
// something has run out for now.
package disk

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
)

// ErrFull is a refusal that came before the disk's own.
var ErrFull = errors.New("the disk is full")

// Full reports whether err means that a disk, or the user's share of it, is full.
func Full(err error) bool { return errors.Is(err, ErrFull) || isAny(err, fullErrors) }

// Short reports whether err means that descriptors or memory have run out.
func Short(err error) bool { return isAny(err, shortErrors) }

func isAny(err error, list []error) bool {
	return slices.ContainsFunc(list, func(target error) bool { return errors.Is(err, target) })
}

// Headroom is the part of dir's disk that a server's files leave to its databases.
// It is 0 if the disk's size is unknown.
func Headroom(dir string) int64 {
	_, total := Free(dir)
	return min(total/12, 32<<20)
}

// Space is the room for new files in one folder.
type Space struct {
	Dir  string
	Keep int64 // bytes of the disk to leave free
	// Reclaim, if set, removes files that can be spared, and reports whether it removed any.
	Reclaim func(ctx context.Context, shortBy int64) bool
}

// ShortBy returns how many bytes must be freed before size more will fit.
func (s Space) ShortBy(size int64) int64 {
	free, total := Free(s.Dir)
	if total == 0 {
		return 0
	}
	return max(0, size-(free-s.Keep))
}

// Need makes room for size more bytes, or fails with [ErrFull]. It reserves nothing.
func (s Space) Need(ctx context.Context, size int64) error {
	for reclaiming := s.Reclaim != nil; ; {
		shortBy := s.ShortBy(size)
		if shortBy == 0 {
			return nil
		}
		if !reclaiming {
			return fmt.Errorf("%w: the file needs %d more bytes than are free", ErrFull, shortBy)
		}
		reclaiming = s.Reclaim(ctx, shortBy)
	}
}

// Create makes a private file that must not exist yet.
func (s Space) Create(ctx context.Context, path string) (*os.File, error) {
	for {
		f, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)
		if !s.relieved(ctx, err, 1) {
			return f, err
		}
	}
}

// Write makes room for p and writes it.
func (s Space) Write(ctx context.Context, w io.Writer, p []byte) (written int, err error) {
	if err := s.Need(ctx, int64(len(p))); err != nil {
		return 0, err
	}
	for {
		n, err := w.Write(p[written:])
		if written += n; !s.relieved(ctx, err, int64(len(p)-written)) {
			return written, err
		}
	}
}

// relieved is for the limits that Free does not show: inodes, a user's quota, and other writers.
func (s Space) relieved(ctx context.Context, err error, size int64) bool {
	return Full(err) && s.Reclaim != nil && s.Reclaim(ctx, size)
}

// ProbeName is the file that Probe makes, and that a crash may leave behind.
const ProbeName = "probe"

// Probe finds out whether a folder takes writes, by making one.
func Probe(dir string) error {
	path := filepath.Join(dir, ProbeName)
	err := os.WriteFile(path, []byte{0}, 0o600)
	_ = os.Remove(path) // the next probe reuses it
	return err
}
