// Package repairtest has a session held in memory, for testing file repair.
package repairtest

import (
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/cespare/xxhash/v2"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/internal/span"
)

// Source implements repairserver.Source. The zero value has no files.
type Source struct {
	// OnMulticast, if set, takes the place of sending.
	OnMulticast func(context.Context, map[uint64][]flute.Need) error
	// Unsent is a location whose first round is not over.
	Unsent string

	mu       sync.Mutex
	files    []flute.File // by TOI, from 1
	current  map[string]uint64
	contents [][]byte
}

// Add makes a file of random bytes, replacing any at that location.
func (s *Source) Add(f flute.File) (flute.File, []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f.TOI, f.ContentLength = uint64(len(s.files)+1), f.OTI.TransferLength
	content := make([]byte, f.OTI.TransferLength)
	_, _ = rand.NewChaCha8([32]byte{byte(f.TOI)}).Read(content) // it never fails
	f.XXH64 = binary.BigEndian.AppendUint64(nil, xxhash.Sum64(content))
	if s.current == nil {
		s.current = map[string]uint64{}
	}
	s.files, s.contents, s.current[f.Location] = append(s.files, f), append(s.contents, content), f.TOI
	return f, content
}

// Lookup finds the newest file at a location.
func (s *Source) Lookup(location string) (file flute.File, sent, ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	toi, ok := s.current[location]
	if !ok {
		return flute.File{}, false, false
	}
	return s.files[toi-1], location != s.Unsent, true
}

type object struct{ io.ReaderAt }

func (object) Close() error { return nil }

// Open returns a file's bytes.
func (s *Source) Open(f flute.File) (interface {
	io.ReaderAt
	io.Closer
}, error,
) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return object{bytes.NewReader(s.contents[f.TOI-1])}, nil
}

// Sent lists the files in the order of Add.
func (s *Source) Sent(after uint64, limit int, skip span.Set) ([]flute.File, uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	end := min(after+uint64(limit), uint64(len(s.files)))
	skipped := func(f flute.File) bool { return skip.Covers(int64(f.TOI), int64(f.TOI)+1) }
	return slices.DeleteFunc(slices.Clone(s.files[min(after, end):end]), skipped), end
}

// Multicast calls OnMulticast.
func (s *Source) Multicast(ctx context.Context, needs map[uint64][]flute.Need) error {
	if s.OnMulticast == nil {
		return nil
	}
	return s.OnMulticast(ctx, needs)
}

// ReedSolomon describes an object in blocks of at most k symbols of e bytes.
func ReedSolomon(length int64, e, k int) fec.OTI {
	return fec.OTI{ID: fec.ReedSolomon, TransferLength: length, SymbolLength: e, MaxBlockLength: k, MaxSymbols: 255}
}

// Block returns one block of an object in symbol order.
func Block(oti fec.OTI, content []byte, sbn int) []byte {
	p := oti.Partition()
	block := make([]byte, p.K(sbn)*oti.SymbolLength)
	rest := content[p.First(sbn)*int64(oti.SymbolLength):]
	oti.ToSymbols(block, rest[:min(len(rest), len(block))])
	return block
}
