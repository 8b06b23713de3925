package session

import (
	"fmt"
	"log/slog"
	"os"
	"sync"

	"github.com/cespare/xxhash/v2"

	"example.com/flutecast/internal/hashindex"
)

// archiveBuffer is how many bytes of records stay in memory: a few thousand files.
const archiveBuffer = 256 << 10

// archive keeps the records of sent files in a temporary file, and 40 bytes of each in memory.
type archive struct {
	log        *slog.Logger
	firstTOI   uint64
	entries    []entry         // by number: TOI less firstTOI
	order      []uint32        // the numbers, as the files were sent
	byLocation hashindex.Index // of numbers

	file    *os.File
	written int64
	buffer  []byte // what follows in file
	failed  bool   // so everything stays in buffer

	unreadable sync.Once
}

type entry struct {
	offset     int64
	length     int32 // 0 if the file is not there
	repairSent int32
}

// entry returns nil unless the file is in the archive.
func (a *archive) entry(toi uint64) *entry {
	if n := toi - a.firstTOI; n < uint64(len(a.entries)) && a.entries[n].length > 0 {
		return &a.entries[n]
	}
	return nil
}

func (a *archive) add(r *record, repairSent int) {
	number, start := uint32(r.file.TOI-a.firstTOI), len(a.buffer)
	a.buffer = r.appendTo(a.buffer)
	if more := int(number) + 1 - len(a.entries); more > 0 {
		a.entries = append(a.entries, make([]entry, more)...)
	}
	slot, _ := a.find(r.file.Location)
	a.entries[number] = entry{a.written + int64(start), int32(len(a.buffer) - start), int32(repairSent)}
	a.byLocation[slot], a.order = number, append(a.order, number)
	if len(a.buffer) >= archiveBuffer && !a.failed {
		if err := a.flush(); err != nil {
			a.failed = true
			a.log.Warn("cannot write a temporary file, so the list of sent files stays in memory", "error", err)
		}
	}
}

func (a *archive) flush() (err error) {
	if a.file == nil {
		if a.file, err = os.CreateTemp("", "flutecast-sent-"); err != nil {
			return err
		}
		_ = os.Remove(a.file.Name()) // so that a kill leaves nothing; Windows refuses until close
	}
	if _, err := a.file.WriteAt(a.buffer, a.written); err != nil {
		return err
	}
	a.written, a.buffer = a.written+int64(len(a.buffer)), a.buffer[:0]
	return nil
}

// get returns nil unless the file is in the archive, and its record can be read.
func (a *archive) get(toi uint64) *record {
	e := a.entry(toi)
	if e == nil {
		return nil
	}
	r, err := a.read(e)
	if err != nil {
		a.unreadable.Do(func() { a.log.Error("sent files cannot be repaired", "error", err) })
	}
	return r
}

func (a *archive) read(e *entry) (*record, error) {
	b := make([]byte, e.length)
	if e.offset >= a.written {
		copy(b, a.buffer[e.offset-a.written:])
	} else if _, err := a.file.ReadAt(b, e.offset); err != nil {
		return nil, fmt.Errorf("the list of sent files: %w", err)
	}
	return parseRecord(b)
}

// find returns a location's place in the index, and its record if it has one.
func (a *archive) find(location string) (slot uint32, r *record) {
	slot, found, _ := a.byLocation.Find(uint32(xxhash.Sum64String(location)), func(number uint32) (bool, error) {
		r = a.get(a.firstTOI + uint64(number))
		return r != nil && r.file.Location == location, nil
	})
	if !found {
		return slot, nil
	}
	return slot, r
}

func (a *archive) close() {
	if a.file != nil {
		a.file.Close()
		_ = os.Remove(a.file.Name()) // but for Windows, it is gone already
	}
}
