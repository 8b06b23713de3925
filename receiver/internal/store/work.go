package store

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/units"
	"example.com/flutecast/receiver/internal/assemble"
	"example.com/flutecast/receiver/internal/folder"
	"example.com/flutecast/receiver/internal/unpack"
)

// ErrNoSpace refuses a file for as long as the disk is too full.
var ErrNoSpace = errors.New("no space")

// WorkName names a file's work: a label of the path, then one of all that must
// be equal for two transfers' symbols to be mixed. Without a digest nothing proves that.
func (d *Description) WorkName() string {
	if d.Digest.Name == "" {
		return d.workName([]byte(rand.Text()))
	}
	return d.workName(d.version[:])
}

func (d *Description) workName(version []byte) string {
	oti := d.File.OTI
	var buf [192]byte
	identity := append(append(hex.AppendEncode(buf[:0], version), ' '), d.File.ContentEncoding...)
	identity = numbers(identity, int64(oti.ID), oti.TransferLength, int64(oti.SymbolLength), int64(oti.Partition().Blocks()),
		int64(max(oti.SubBlocks, 1)), int64(oti.Alignment), int64(oti.Dialect))
	return labelOf([]byte(d.Path)) + "-" + labelOf(identity)
}

func labelOf(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:12])
}

func pathLabel(workName string) string {
	label, _, _ := strings.Cut(workName, "-")
	return label
}

// leftover is work that nothing is adding to.
type leftover struct {
	name string
	folder.Leftover
}

// BeginWork makes way for the work of this name, and removes other work on its
// path. It reports whether some of it is there to be resumed.
func (s *Store) BeginWork(d *Description, name string) (resume bool, err error) {
	label, need := pathLabel(name), spaceFor(&d.File)
	here := s.leftovers[label]
	for _, l := range here { // it is either used or removed
		resume, need = resume || l.name == name, need-l.Bytes
	}
	delete(s.leftovers, label)
	if free := s.freeFor(need); free >= 0 && need > free && !s.Evict(need) {
		if len(here) > 0 {
			s.leftovers[label] = here
		}
		return false, fmt.Errorf("%w: it needs %s, and the disk has %s free", ErrNoSpace, units.FormatSize(need), units.FormatSize(free))
	}
	for _, l := range here {
		if l.name != name {
			s.warnIf(assemble.Remove(s.folder.Work, l.name))
		}
	}
	return resume, nil
}

// freeFor asks the disk once in a turn for all the small files of an FDT, if it has ample room.
func (s *Store) freeFor(need int64) int64 {
	const ample = 1 << 30
	if now := s.loop.Now(); need > smallFile || s.free < ample || !now.Equal(s.freeAt) {
		s.free, s.freeAt = s.folder.Free(), now
	}
	return s.free
}

func spaceFor(f *flute.File) int64 {
	if size := f.OTI.TransferLength; !unpack.Plain(f) {
		return size + max(f.ContentLength, size)
	}
	return f.OTI.TransferLength
}

// KeepWork notes work that was put aside, for a later BeginWork or Evict.
func (s *Store) KeepWork(name string) {
	l := leftover{name: name}
	for _, file := range assemble.Files(name) {
		if info, err := s.folder.Work.Stat(file); err == nil {
			l.Add(info)
		}
	}
	s.keep(l)
}

// DropWork removes the work on a path that was put aside.
func (s *Store) DropWork(path string) {
	label := labelOf([]byte(path))
	for _, l := range s.leftovers[label] {
		s.warnIf(assemble.Remove(s.folder.Work, l.name))
	}
	delete(s.leftovers, label)
}

func (s *Store) keep(l leftover) {
	label := pathLabel(l.name)
	s.leftovers[label] = append(s.leftovers[label], l)
}

// Evict removes work that was put aside, the oldest first, until the disk has
// need bytes free. It reports false, and removes nothing, if that would not do.
func (s *Store) Evict(need int64) bool {
	short := max(need-max(s.folder.Free(), 0), 1)
	var all []leftover
	var total int64
	for _, list := range s.leftovers {
		for _, l := range list {
			all, total = append(all, l), total+l.Bytes
		}
	}
	if total < short {
		return false
	}
	slices.SortFunc(all, func(a, b leftover) int { return a.Changed.Compare(b.Changed) })
	var freed int64
	for ; freed < short; all = all[1:] {
		s.warnIf(assemble.Remove(s.folder.Work, all[0].name))
		freed += all[0].Bytes
	}
	clear(s.leftovers)
	for _, l := range all {
		s.keep(l)
	}
	s.cfg.Logger.Info("removed unfinished files that nobody is sending, to make room", "size", units.FormatSize(freed))
	return true
}
