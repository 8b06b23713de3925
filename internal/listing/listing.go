// Package listing is the format in which a sender tells what its trees hold
// besides the bytes of files: links, folders, modes and times, and by omission
// what is gone. docs/trees.md describes it.
package listing

import (
	"fmt"
	"io/fs"
	"runtime"
	"strings"
	"time"
)

const (
	// Location is that of a listing's last part, whose confirmation stands for all of it.
	Location = "flutecast:listing"
	// MaxEntries bounds a listing, which a receiver holds in memory.
	MaxEntries = 1_000_000

	maxBytes  = 256 << 20 // of a listing, decompressed
	partBytes = 8 << 10   // a part ends with the entry that passes this
	format    = 1
)

// IsPart reports whether a location is that of a part of a listing.
func IsPart(location string) bool { return strings.HasPrefix(location, Location) }

// Kind is what an entry is.
type Kind uint8

// The kinds of entry.
const (
	File Kind = iota
	Folder
	Link
	Other  // not sent, and not to be deleted either
	Unsent // takes back an earlier entry, for a file that could not be read
)

// Entry is one name in a tree.
type Entry struct {
	Kind    Kind
	Path    string // at the receiver, with forward slashes
	Depth   int    // 0 for the top of a tree, 1 for what that holds, and so on
	Mode    fs.FileMode
	ModTime time.Time
	Target  string // of a link
}

// Escapes reports whether a link could lead out of its tree. A ".." after a name
// counts as that, since the name may be a link itself, now or after an update.
func (e *Entry) Escapes() bool {
	if strings.HasPrefix(e.Target, "/") || runtime.GOOS == "windows" && strings.ContainsAny(e.Target, `\:`) {
		return true
	}
	above, named := min(e.Depth-1, strings.Count(e.Path, "/")), false
	for name := range strings.SplitSeq(e.Target, "/") {
		switch name {
		case "", ".":
		case "..":
			if above--; named {
				return true
			}
		default:
			named = true
		}
	}
	return above < 0
}

// Terms is what a sender asks of its receivers.
type Terms struct {
	Archive bool // the entries have modes and times, and links and folders are to be made
	Delete  bool // what the folders hold besides the entries is to go
	// Exclude protects from Delete. It applies to what follows Base in a path.
	Exclude []string
	Base    string
	Began   time.Time // no file of the transfer was signed earlier
}

// Listing is all that one transfer says of its trees. A folder comes before what it holds.
type Listing struct {
	Terms
	Entries []Entry
}

func partLocation(number int) string { return fmt.Sprintf("%s/%d", Location, number) }
