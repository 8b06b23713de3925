package folder

import (
	"bufio"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"runtime"
	"slices"
	"sync"
	"time"

	"example.com/flutecast/internal/hashindex"
)

// The ledger is a log of 64-byte little-endian records, the last for a path
// counting: key[16] version[16] stamp:8 earlier:8 signedAt:8 flags:4 crc32:4.
// The flags' upper 31 bits are a Tag.
const (
	ledgerFile  = Hidden + "/ledger"
	recordSize  = 64
	flagForeign = 1
	// A file's record is looked up several times as it arrives, so the newest stay in memory.
	maxTail = 2 << 20
)

// Version identifies a file's content. The zero value is unknown, and equals nothing.
type Version [16]byte

// Tag stands for the transmission in which a version was delivered. 0 is none.
type Tag uint32

// NewTag makes a Tag of a hash.
func NewTag(hash uint64) Tag { return Tag(max(hash>>33, 1)) }

type pathKey [16]byte

func keyOf(path string) pathKey {
	var buf [256]byte
	sum := sha256.Sum256(append(buf[:0], path...))
	return pathKey(sum[:16])
}

type record struct {
	version Version
	// stamp tells whether the file is still as we left it. A record is written
	// before its rename, so after a crash the file may have the earlier stamp.
	stamp, earlier uint64
	signedAt       int64
	flags          uint32
}

func (r record) tag() Tag { return Tag(r.flags >> 1) }

func (r *record) setTag(tag Tag) { r.flags = r.flags&flagForeign | uint32(tag)<<1 }

// owns reports whether this receiver wrote a file, and nobody has changed it.
func (r record) owns(info fs.FileInfo) bool {
	stamp := stampOf(info)
	return (info.Mode().IsRegular() || isLink(info)) && r.flags&flagForeign == 0 && (stamp == r.stamp || stamp == r.earlier)
}

func stampOf(info fs.FileInfo) uint64 { return stamp(info.ModTime(), info.Size()) }

func stamp(modTime time.Time, size int64) uint64 {
	const golden = 0x9E3779B97F4A7C15
	return uint64(modTime.UnixNano()) ^ uint64(size+1)*golden
}

// ledger keeps only an index in memory, as a folder may hold millions of files.
type ledger struct {
	root    *os.Root
	log     *slog.Logger
	written int64 // records in file
	excused int64 // more of them before compacting is tried again

	// What opening found: the signing times in records that fail their check, and part of a record at the end.
	damaged map[pathKey]int64
	torn    bool
	warning sync.Once

	mu       sync.Mutex
	file     *os.File
	index    hashindex.Index
	tail     []byte // the last records that this process wrote
	scratch  [recordSize]byte
	tailFrom int64 // the number of the first
}

func openLedger(root *os.Root, log *slog.Logger) (*ledger, error) {
	file, err := root.OpenFile(ledgerFile, os.O_RDWR|os.O_CREATE, 0o666)
	if err != nil {
		return nil, err
	}
	l := &ledger{root: root, log: log, file: file, damaged: map[pathKey]int64{}, index: hashindex.Index{}}
	in := bufio.NewReader(file)
	for b := make([]byte, recordSize); ; l.written++ {
		_, err := io.ReadFull(in, b)
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			l.torn = errors.Is(err, io.ErrUnexpectedEOF)
			return l, nil // the next record overwrites a torn one
		}
		if err == nil && intact(b) {
			err = l.enter(b, l.written)
		} else if err == nil {
			key := pathKey(b[:16])
			l.damaged[key] = max(l.damaged[key], salvagedTime(b, key))
		}
		if err != nil {
			file.Close()
			return nil, err
		}
	}
}

func intact(b []byte) bool { return crc32.ChecksumIEEE(b[:60]) == binary.LittleEndian.Uint32(b[60:]) }

// enter makes a record that is in the file the current one for its path.
func (l *ledger) enter(b []byte, number int64) error {
	slot, _, err := l.find(pathKey(b[:16]))
	if err == nil {
		l.index[slot] = uint32(number)
	}
	return err
}

// find returns a path's place in the index, and its record if it has one.
func (l *ledger) find(key pathKey) (slot uint32, r record, err error) {
	le := binary.LittleEndian
	slot, _, err = l.index.Find(le.Uint32(key[:]), func(number uint32) (bool, error) {
		b := &l.scratch
		err := l.read(b, number)
		if err != nil && !errors.Is(err, io.EOF) {
			return false, fmt.Errorf("%s: %w", ledgerFile, err)
		}
		if err != nil || !intact(b[:]) {
			l.warning.Do(func() { l.log.Warn("the ledger was damaged while in use, and has lost files", "file", ledgerFile) })
			r.signedAt = max(r.signedAt, salvagedTime(b[:], key))
			return false, nil
		}
		if pathKey(b[:16]) != key {
			return false, nil
		}
		r = record{Version(b[16:32]), le.Uint64(b[32:]), le.Uint64(b[40:]), int64(le.Uint64(b[48:])), le.Uint32(b[56:])}
		return true, nil
	})
	return slot, r, err
}

func (l *ledger) read(b *[recordSize]byte, number uint32) error {
	if at := (int64(number) - l.tailFrom) * recordSize; at >= 0 && at < int64(len(l.tail)) {
		copy(b[:], l.tail[at:])
		return nil
	}
	clear(b[:])
	_, err := l.file.ReadAt(b[:], int64(number)*recordSize)
	return err
}

// remember is called under mu, with the record that follows the last.
func (l *ledger) remember(record []byte) {
	if len(l.tail) == maxTail {
		l.tail = l.tail[:copy(l.tail, l.tail[maxTail/2:])]
	}
	l.tailFrom = l.written - int64(len(l.tail)/recordSize)
	l.tail = append(l.tail, record...)
}

func appendRecord(b []byte, key pathKey, r record) []byte {
	le, start := binary.LittleEndian, len(b)
	b = append(append(b, key[:]...), r.version[:]...)
	b = le.AppendUint32(le.AppendUint64(le.AppendUint64(le.AppendUint64(b, r.stamp), r.earlier), uint64(r.signedAt)), r.flags)
	return le.AppendUint32(b, crc32.ChecksumIEEE(b[start:]))
}

func (l *ledger) get(key pathKey) (record, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	_, r, err := l.find(key)
	return r, err
}

// put stores records durably. Only one call of it or of write may run at a time.
func (l *ledger) put(records map[pathKey]record) error { return l.write(records, true) }

func (l *ledger) sync() error { return l.file.Sync() }

func (l *ledger) write(records map[pathKey]record, durable bool) error {
	if len(records) == 0 {
		return nil
	}
	if l.written > 2*int64(len(l.index))+1024+l.excused {
		l.tryCompact()
	}
	b := make([]byte, 0, len(records)*recordSize)
	for key, r := range records {
		b = appendRecord(b, key, r)
	}
	if _, err := l.file.WriteAt(b, l.written*recordSize); err != nil {
		return err
	}
	if durable {
		if err := l.sync(); err != nil {
			return err
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	var err error
	for r := range slices.Chunk(b, recordSize) {
		l.remember(r)
		err = cmp.Or(err, l.enter(r, l.written))
		l.written++
	}
	return err
}

// tryCompact carries on with the long file if there is no room for a short one.
func (l *ledger) tryCompact() {
	if err := l.compact(); err != nil {
		l.excused += 1024
		l.log.Warn("cannot compact the ledger", "error", err)
	} else {
		l.excused = 0
	}
}

// compact leaves only the current records in the file. It takes mu for the
// exchange alone, as packets wait for whoever looks a record up.
func (l *ledger) compact() error {
	b, index := make([]byte, 0, len(l.index)*recordSize), make(hashindex.Index, len(l.index))
	for slot, number := range l.index {
		at := len(b)
		index[slot], b = uint32(at/recordSize), b[:at+recordSize]
		if _, err := l.file.ReadAt(b[at:], int64(number)*recordSize); err != nil {
			return err
		}
	}
	if err := writeAside(l.root, ledgerFile, b); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.tail = l.tail[:0]
	// Opened before the rename, so that no shortage of descriptors can leave the ledger closed.
	file, err := l.root.OpenFile(ledgerFile+tempSuffix, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	if runtime.GOOS == "windows" { // it renames no open file, and replaces none
		return l.exchangeClosed(file, index)
	}
	if err := l.root.Rename(ledgerFile+tempSuffix, ledgerFile); err != nil {
		return errors.Join(err, file.Close())
	}
	l.file.Close()
	l.file, l.index, l.written = file, index, int64(len(index))
	return nil
}

func (l *ledger) exchangeClosed(short *os.File, index hashindex.Index) error {
	short.Close()
	l.file.Close()
	err := l.root.Rename(ledgerFile+tempSuffix, ledgerFile)
	if err == nil {
		l.index, l.written = index, int64(len(index))
	}
	file, openErr := l.root.OpenFile(ledgerFile, os.O_RDWR, 0)
	if openErr == nil {
		l.file = file
	}
	return errors.Join(err, openErr)
}
