package folder

import (
	"bufio"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"maps"
	"os"
	"sync"
)

// The ledger is a log of 64-byte little-endian records, the last for a path
// counting: key[16] version[16] stamp:8 earlier:8 signedAt:8 flags:4 crc32:4.
const (
	ledgerFile  = Hidden + "/ledger"
	recordSize  = 64
	flagForeign = 1
)

// Version identifies a file's content. The zero value is unknown, and equals nothing.
type Version [16]byte

type pathKey [16]byte

func keyOf(path string) pathKey {
	sum := sha256.Sum256([]byte(path))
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

func stampOf(info fs.FileInfo) uint64 {
	const golden = 0x9E3779B97F4A7C15
	return uint64(info.ModTime().UnixNano()) ^ uint64(info.Size()+1)*golden
}

type ledger struct {
	root    *os.Root
	file    *os.File
	written int64 // records in file

	mu      sync.Mutex
	records map[pathKey]record
}

func openLedger(root *os.Root) (*ledger, error) {
	file, err := root.OpenFile(ledgerFile, os.O_RDWR|os.O_CREATE, 0o666)
	if err != nil {
		return nil, err
	}
	l := &ledger{root: root, file: file, records: map[pathKey]record{}}
	in := bufio.NewReader(file)
	for b := make([]byte, recordSize); ; l.written++ {
		switch _, err := io.ReadFull(in, b); {
		case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
			return l, nil // the next record overwrites a torn one
		case err != nil:
			file.Close()
			return nil, err
		}
		if le := binary.LittleEndian; crc32.ChecksumIEEE(b[:60]) == le.Uint32(b[60:]) {
			l.records[pathKey(b[:16])] = record{Version(b[16:32]), le.Uint64(b[32:]), le.Uint64(b[40:]), int64(le.Uint64(b[48:])), le.Uint32(b[56:])}
		}
	}
}

func appendRecord(b []byte, key pathKey, r record) []byte {
	le, start := binary.LittleEndian, len(b)
	b = append(append(b, key[:]...), r.version[:]...)
	b = le.AppendUint32(le.AppendUint64(le.AppendUint64(le.AppendUint64(b, r.stamp), r.earlier), uint64(r.signedAt)), r.flags)
	return le.AppendUint32(b, crc32.ChecksumIEEE(b[start:]))
}

func (l *ledger) get(key pathKey) record {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.records[key]
}

// put stores records durably. Only one call may run at a time.
func (l *ledger) put(records map[pathKey]record) error {
	if len(records) == 0 {
		return nil
	}
	if l.written > 2*int64(len(l.records))+1024 {
		if err := l.compact(); err != nil {
			return err
		}
	}
	var b []byte
	for key, r := range records {
		b = appendRecord(b, key, r)
	}
	if _, err := l.file.WriteAt(b, l.written*recordSize); err != nil {
		return err
	}
	if err := l.file.Sync(); err != nil {
		return err
	}
	l.written += int64(len(records))
	l.mu.Lock()
	defer l.mu.Unlock()
	maps.Copy(l.records, records)
	return nil
}

func (l *ledger) compact() error {
	b := make([]byte, 0, len(l.records)*recordSize)
	for key, r := range l.records {
		b = appendRecord(b, key, r)
	}
	l.file.Close() // Windows does not replace an open file
	err := replaceFile(l.root, ledgerFile, b)
	if err == nil {
		l.written = int64(len(l.records))
	}
	file, openErr := l.root.OpenFile(ledgerFile, os.O_RDWR, 0)
	if openErr == nil {
		l.file = file
	}
	return errors.Join(err, openErr)
}
