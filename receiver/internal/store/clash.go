package store

import (
	"errors"
	"strings"
	"unicode/utf8"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/text/unicode/norm"

	"example.com/flutecast/flute"
	"example.com/flutecast/receiver/internal/folder"
	"example.com/flutecast/receiver/internal/unpack"
)

// A file holds its path from when it is taken in, for as long as its sender
// offers it. Another file that needs that place is refused meanwhile: if it took
// the place, both would be confirmed, and one would be lost.

// ErrInTheWay refuses a file for as long as another holds its place.
var ErrInTheWay = errors.New("is also being sent, and is in its way")

// Claim says that a file is under way, and so holds its path.
func (t *Transfer) Claim(d *Description) { t.set(d, underWay) }

// Unclaim undoes a Claim that came to nothing.
func (t *Transfer) Unclaim(d *Description) {
	at := xxhash.Sum64String(d.File.Location)
	if e := t.files[at]; e.fate == underWay && e.key == d.Key() {
		delete(t.files, at)
	}
}

// Release says that the sender no longer offers a location.
func (t *Transfer) Release(location string) {
	at := xxhash.Sum64String(location)
	if t.files[at].fate != failed {
		delete(t.files, at)
	}
}

func (t *Transfer) hold(d *Description) {
	at := xxhash.Sum64String(d.Path)
	if d.ownLocation {
		delete(t.locations, at)
		return
	}
	if t.locations == nil {
		t.locations = map[uint64]string{}
	}
	t.locations[at] = d.File.Location
}

// holder returns the location that holds a path against the file d, or "".
// yields, if given, says of a holder that d may pass it.
func (s *Store) holder(path string, d *Description, yields func(location string, e entry) bool) string {
	own := ""
	for t := range s.transfers {
		if t != d.transfer && !t.sender.Present() {
			continue
		}
		location, ok := t.locations[xxhash.Sum64String(path)]
		if !ok && path == d.Path && d.ownLocation {
			continue
		} else if !ok {
			if own == "" {
				own = flute.FileLocation(path)
			}
			location = own
		}
		e := t.files[xxhash.Sum64String(location)]
		holds := location != d.File.Location && e.run == t.run && (e.fate == underWay || e.fate == delivered)
		if holds && (yields == nil || !yields(location, e)) && t.sender.Offers(path, location) {
			return location
		}
	}
	return ""
}

// clash says which file keeps d from a place.
func (s *Store) clash(d *Description, there folder.Standing) (err error) {
	if other := s.holder(d.Path, d, func(location string, e entry) bool {
		return e.fate == delivered && !there.Exists || d.Digest.Name != "" && e.key == d.keyAt(location)
	}); other != "" {
		return unpack.Refusef("%.200q %w: it has the same path", other, ErrInTheWay)
	}
	if alias := s.alias(d.Path, there); alias != "" && s.holder(alias, d, nil) != "" {
		return unpack.Refusef("%.200q %w: this disk does not tell the two names apart", alias, ErrInTheWay)
	}
	if there.ForeignFolder() && !s.cfg.Overwrite {
		return folder.ErrFolder
	}
	for _, path := range there.Obstacles { // all of them, so that their senders are asked at once
		if s.holder(path, d, nil) != "" && err == nil {
			err = unpack.Refusef("%.200q %w: a name cannot be both a file and a folder", path, ErrInTheWay)
		}
	}
	return err
}

// fold gives one form to the names that some disk does not tell apart: by letter
// case, by Unicode form, or by dots and spaces at the end.
func fold(path string) string {
	if strings.IndexFunc(path, func(r rune) bool { return r >= utf8.RuneSelf }) >= 0 {
		path = strings.ToUpper(norm.NFD.String(path))
	}
	return strings.TrimRight(strings.ToLower(path), ". ")
}

// spell remembers how the name of a file in the folder is spelled.
func (s *Store) spell(d *Description) {
	most := 1 << 12 // enough for a better message, where no unknown file is replaced anyway
	if s.cfg.Overwrite {
		most = maxRemembered
	}
	folded := fold(d.Path)
	if at := xxhash.Sum64String(folded); folded == d.Path {
		delete(s.spellings, at)
	} else {
		if len(s.spellings) >= most {
			clear(s.spellings)
		}
		s.spellings[at] = d.Path
	}
}

// alias returns the other name by which the file that lies at a path was delivered, or "".
func (s *Store) alias(path string, there folder.Standing) string {
	if !there.Exists || there.Ours {
		return ""
	}
	other := fold(path)
	if spelled, ok := s.spellings[xxhash.Sum64String(other)]; ok {
		other = spelled
	}
	if other != path {
		if it, err := s.folder.Inspect(other); err == nil && it.Alike(there) {
			return other
		}
	}
	return ""
}
