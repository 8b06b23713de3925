package session

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"syscall"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/refill"
	"example.com/flutecast/internal/span"
)

// refillWait is how long a repair waits for a cached copy before its receiver is told to try again.
const refillWait = time.Second

func (s *Session) lookup(location string) (flute.Source, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.find(location)
}

func (s *Session) find(location string) (flute.Source, bool) {
	src, ok := s.machine.Lookup(location)
	if !ok && s.shelf != nil {
		if _, r := s.shelf.find(location); r != nil {
			return r.source(0), true
		}
	}
	return src, ok
}

// Lookup returns the file at a location, and whether its first round is over.
func (s *Session) Lookup(location string) (file flute.File, sent, ok bool) {
	src, ok := s.lookup(location)
	return src.File, src.RoundsDone > 0, ok
}

// Open returns the transport object of exactly that version of a file. An
// error is an fs.ErrNotExist if that version is gone for good.
func (s *Session) Open(file flute.File) (interface {
	io.ReaderAt
	io.Closer
}, error,
) {
	src, ok := s.lookup(file.Location)
	if !ok || src.File.TOI != file.TOI {
		return nil, fmt.Errorf("%s was replaced or removed: %w", file.Location, fs.ErrNotExist)
	}
	c, err := src.Open()
	if pending, ok := errors.AsType[*refill.Pending](err); ok {
		select {
		case <-pending.Done:
			c, err = src.Open()
		case <-time.After(refillWait):
		}
	}
	if err != nil {
		return nil, s.denied(file, err)
	}
	return &repairing{c, s, file}, nil
}

// repairing is a file that is open for unicast repair.
type repairing struct {
	flute.Content
	session *Session
	file    flute.File
}

func (r *repairing) Close() error { return r.session.denied(r.file, r.Content.Close()) }

// denied fails a file that can never be repaired again, and then returns an
// fs.ErrNotExist. Any other error may pass.
func (s *Session) denied(file flute.File, err error) error {
	if !errors.Is(err, errChanged) && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission) && !errors.Is(err, syscall.ENOTDIR) {
		return err
	}
	defer s.wake()
	s.mu.Lock()
	defer s.mu.Unlock()
	if src, ok := s.find(file.Location); ok && src.File.TOI == file.TOI {
		s.fail(&file, src.RoundsDone, err)
	}
	return fmt.Errorf("%w: %w", fs.ErrNotExist, err)
}

// fail is called under mu.
func (s *Session) fail(f *flute.File, rounds int, err error) {
	s.remove(f.Location)
	s.failures = append(s.failures, Event{Kind: Failed, Location: f.Location, TOI: f.TOI, Round: rounds, Err: err})
}

// Sent lists the files whose first round is over, in that order, from a cursor.
// Of an archive, which may be long, it leaves out the TOIs in skip.
func (s *Session) Sent(after uint64, limit int, skip span.Set) (files []flute.File, cursor uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.shelf == nil {
		return s.machine.Sent(after, limit)
	}
	for cursor = after; cursor < uint64(len(s.shelf.order)) && len(files) < limit; cursor++ {
		toi := s.shelf.firstTOI + uint64(s.shelf.order[cursor])
		if toi < math.MaxInt64 && skip.Covers(int64(toi), int64(toi)+1) {
			continue
		}
		if r := s.shelf.get(toi); r != nil {
			files = append(files, r.file)
		}
	}
	return files, cursor
}

// Multicast sends what receivers lack, by TOI, and returns once it has left.
func (s *Session) Multicast(ctx context.Context, needs map[uint64][]flute.Need) error {
	done, release := make(chan struct{}), func() {}
	s.mu.Lock()
	if s.shelf != nil {
		release = s.shelf.recall(s.machine, needs)
	}
	s.jobs[s.machine.Repair(needs)] = func() {
		release()
		close(done)
	}
	s.mu.Unlock()
	s.wake()
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
