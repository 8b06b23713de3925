package store

import (
	"path"
	"strings"

	"github.com/cespare/xxhash/v2"

	"example.com/flutecast/internal/listing"
)

// Transfers into the same tree: the one that began later has the last word.

func topOf(path string) uint64 {
	top, _, _ := strings.Cut(path, "/")
	return xxhash.Sum64String(top)
}

func (t *Transfer) noteTop(path string) {
	if t.tops == nil || len(t.tops) >= maxRemembered {
		t.tops = map[uint64]struct{}{}
	}
	t.tops[topOf(path)] = struct{}{}
}

// overtaken reports whether a later transfer has files where a listing applies. The
// listing cannot know them, and would delete what that sender was told has arrived.
func (t *Transfer) overtaken(l *listing.Listing) bool {
	for other := range t.store.transfers {
		for i := 0; other.began > t.began && len(other.tops) > 0 && i < len(l.Entries); i++ {
			path := l.Entries[i].Path
			if _, shared := other.tops[topOf(path)]; shared || path == "" || path == "." {
				return true
			}
		}
	}
	return false
}

// noteRoots remembers the entries of a listing that lie in no other.
func (t *Transfer) noteRoots(l *listing.Listing) {
	t.roots = map[uint64]struct{}{}
	inside := "\x00"
	for i := range l.Entries {
		if name := l.Entries[i].Path; !strings.HasPrefix(name, inside) {
			t.roots[xxhash.Sum64String(name)], inside = struct{}{}, name+"/"
			t.noteTop(name)
		}
	}
}

// later yields the transfers that began after this one, and have had a listing arranged.
func (t *Transfer) later(yield func(*Transfer) bool) {
	for other := range t.store.transfers {
		if other.began > t.began && len(other.roots) > 0 && !yield(other) {
			return
		}
	}
}

// replaced reports whether a later transfer's listing names a path that this one does.
func (t *Transfer) replaced(l *listing.Listing) bool {
	for other := range t.later {
		for i := range l.Entries {
			for name := l.Entries[i].Path; name != "." && name != "/"; name = path.Dir(name) {
				if _, shared := other.roots[xxhash.Sum64String(name)]; shared {
					return true
				}
			}
		}
	}
	return false
}

// Replaced reports whether a later transfer's listing covers the folders of this one's files.
func (t *Transfer) Replaced() bool {
	for other := range t.later {
		for top := range t.tops {
			if _, shared := other.tops[top]; shared {
				return true
			}
		}
	}
	return false
}
