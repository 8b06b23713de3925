package assemble

import (
	"container/list"
	"errors"
	"io"
	"io/fs"
	"os"
	"time"

	"example.com/flutecast/internal/sparse"
)

// An object's work is two files. NAME.data has each block at its place in the
// object. NAME.map has a state byte for each block, then for each source symbol's
// slot a little-endian uint32: the ESI that lies there plus one, or 0 if none does.
// Data is written before the map that points to it.
const (
	dataSuffix = ".data"
	mapSuffix  = ".map"
)

type blockState = byte

const (
	untouched blockState = iota
	partial
	whole
)

// ErrCut means that something else removed or shortened an object's work. Reset the object.
var ErrCut = errors.New("something else removed or shortened its work file")

// store opens an object's files when they are needed, as there may be more objects than descriptors.
type store struct {
	pool       *Pool
	name       string
	data, plan *os.File
	element    *list.Element
	exists     bool

	length         int64 // of an object whose zeros land as holes, and otherwise 0
	sized, resumed bool

	// What others may have done to the data file shows against these.
	end                int64 // of what was written
	wroteAt, checkedAt time.Time
	watch              watch
	touched            bool
}

func (s *store) open() (err error) {
	if s.element != nil {
		return nil
	}
	p := s.pool
	if p.stores.Len() >= maxOpenStores {
		p.stores.Front().Value.(*store).close()
	}
	flag := os.O_RDWR
	if !s.exists {
		flag |= os.O_CREATE | os.O_TRUNC
	}
	if s.plan, err = p.dir.OpenFile(s.name+mapSuffix, flag, 0o666); err != nil {
		return s.openError(err)
	}
	if s.data, err = p.dir.OpenFile(s.name+dataSuffix, flag, 0o666); err != nil {
		s.plan.Close()
		return s.openError(err)
	}
	s.element, s.exists, s.watch = p.stores.PushBack(s), true, watchFile(s.data)
	return nil
}

func (s *store) openError(err error) error {
	if s.exists && errors.Is(err, fs.ErrNotExist) {
		return ErrCut
	}
	return err
}

// check looks whether the data file is as the last write left it. The next write would hide that.
func (s *store) check() error {
	s.checkedAt = s.pool.now
	info, err := s.data.Stat()
	if err != nil {
		return err
	}
	if info.Size() < s.end {
		return ErrCut
	}
	s.touched = s.touched || info.ModTime().After(s.wroteAt)
	return nil
}

// close has no error to give: the file is verified and synced before it is published.
func (s *store) close() {
	if s.element != nil {
		s.watch.end()
		s.touched = true // for all we will know
		s.data.Close()
		s.plan.Close()
		s.pool.stores.Remove(s.element)
		s.data, s.plan, s.element = nil, nil, nil
	}
}

func (s *store) writeData(b []byte, at int64) error {
	err := s.open()
	if err == nil && s.end > 0 && !s.touched && !s.checkedAt.Equal(s.pool.now) {
		err = s.check()
	}
	if err != nil {
		return err
	}
	if s.length > 0 {
		return s.writeSparse(b, at)
	}
	n, err := s.data.WriteAt(b, at)
	if s.wroteAt = time.Now(); n > 0 {
		s.end = max(s.end, at+int64(n))
	}
	return err
}

func (s *store) writeSparse(b []byte, at int64) error {
	defer func() { s.wroteAt = time.Now() }()
	if !s.sized { // or a hole at the end would be missing
		if info, err := s.data.Stat(); err != nil {
			return err
		} else if err := s.data.Truncate(max(s.length, info.Size())); err != nil {
			return err
		}
		s.sized = true
	}
	blank := !s.resumed && at >= s.end
	s.end = max(s.end, min(at+int64(len(b)), s.length))
	return sparse.WriteAt(s.data, b, at, blank)
}

func (s *store) writeMap(b []byte, at int64) error {
	err := s.open()
	if err == nil {
		_, err = s.plan.WriteAt(b, at)
	}
	return err
}

func (s *store) readData(b []byte, at int64) error {
	if err := s.open(); err != nil {
		return err
	}
	return readSparse(s.data, b, at)
}

func (s *store) readMap(b []byte, at int64) error {
	if err := s.open(); err != nil {
		return err
	}
	return readSparse(s.plan, b, at)
}

// readSparse reads zeros past the end, as it does in a hole.
func readSparse(f *os.File, b []byte, at int64) error {
	n, err := f.ReadAt(b, at)
	if errors.Is(err, io.EOF) {
		clear(b[n:])
		return nil
	}
	return err
}

func (s *store) remove() error {
	s.close()
	if !s.exists {
		return nil
	}
	s.exists = false
	return Remove(s.pool.dir, s.name)
}

// Files returns the names of an object's files.
func Files(name string) [2]string { return [2]string{name + mapSuffix, name + dataSuffix} }

// Remove deletes an object's files.
func Remove(dir *os.Root, name string) error {
	for _, file := range Files(name) {
		if err := dir.Remove(file); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}
