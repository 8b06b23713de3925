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
	"example.com/flutecast/receiver/internal/unpack"
)

// ErrNoSpace refuses a file for as long as the disk is too full.
var ErrNoSpace = errors.New("no space")

// WorkName names a file's work: a label of the path, then one of all that must
// be equal for two transfers' symbols to be mixed. Without a digest nothing proves that.
func (d *Description) WorkName() string {
	oti := d.File.OTI
	identity := fmt.Appendf(nil, "%x %s %d %d %d %d %d %d %d", d.version, d.File.ContentEncoding, oti.ID,
		oti.TransferLength, oti.SymbolLength, oti.Partition().Blocks(), max(oti.SubBlocks, 1), oti.Alignment, oti.Dialect)
	if d.Digest.Name == "" {
		identity = append(identity, rand.Text()...)
	}
	path, rest := sha256.Sum256([]byte(d.Path)), sha256.Sum256(identity)
	return hex.EncodeToString(path[:12]) + "-" + hex.EncodeToString(rest[:12])
}

func pathLabel(workName string) string {
	label, _, _ := strings.Cut(workName, "-")
	return label
}

// BeginWork makes way for the work of this name, and removes other work on its
// path. It reports whether some of it is there to be resumed.
func (s *Store) BeginWork(d *Description, name string) (resume bool, err error) {
	label := pathLabel(name)
	if resume = slices.Contains(s.leftovers[label], name); !resume {
		if err := s.checkSpace(&d.File); err != nil {
			return false, err
		}
	}
	for _, other := range s.leftovers[label] {
		if other != name {
			s.warnIf(assemble.Remove(s.folder.Work, other))
		}
	}
	delete(s.leftovers, label)
	return resume, nil
}

// KeepWork notes work that was put aside, for a later BeginWork.
func (s *Store) KeepWork(name string) {
	label := pathLabel(name)
	s.leftovers[label] = append(s.leftovers[label], name)
}

func (s *Store) checkSpace(f *flute.File) error {
	need := f.OTI.TransferLength
	if !unpack.Plain(f) {
		need += max(f.ContentLength, need)
	}
	if free := s.folder.Free(); free >= 0 && need > free {
		return fmt.Errorf("%w: it needs %s, and the disk has %s free", ErrNoSpace, units.FormatSize(need), units.FormatSize(free))
	}
	return nil
}
