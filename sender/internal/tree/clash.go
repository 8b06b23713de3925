package tree

import (
	"fmt"
	"strings"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"
)

// landing finds the names that cannot all exist at a receiver.
type landing struct {
	folders map[string]*folder // by name, each with a slash at its end; the top is ""
	// Files come depth first, so a folder is forgotten once it is left, unless two paths lead into it.
	revisited func(top string) bool
	last      string
	folded    func(a, b string)
}

type folder struct {
	isFile map[string]bool
	byFold map[string]string // only of the names that folding changes
}

func newLanding(roots []root, folded func(a, b string)) *landing {
	tops := map[string]int{}
	for _, r := range roots {
		tops[r.name]++
	}
	return &landing{folders: map[string]*folder{}, folded: folded, revisited: func(top string) bool {
		return tops[top]+tops[""] > 1
	}}
}

// fold gives the names that Windows, macOS or exFAT take for one the same form.
func fold(name string) string {
	for i := range len(name) {
		if name[i] >= 0x80 {
			return norm.NFD.String(cases.Fold().String(norm.NFD.String(name)))
		}
	}
	return strings.ToLower(name)
}

// add refuses a file whose name is taken, and tells of one that only some disks can keep apart.
func (l *landing) add(e Entry) error {
	l.leaveFor(e.Name)
	for start := 0; ; {
		name, _, isFolder := strings.Cut(e.Name[start:], "/")
		parent := e.Name[:start]
		f := l.folders[parent]
		if f == nil {
			f = &folder{map[string]bool{}, map[string]string{}}
			l.folders[parent] = f
		}
		switch isFile, taken := f.isFile[name]; {
		case !taken:
			if other := f.claim(name, !isFolder); other != "" {
				l.folded(parent+other, parent+name)
			}
		case isFile && !isFolder:
			return fmt.Errorf("two files would both arrive as %s; the second is %s", e.Name, e.Path)
		case isFile == isFolder:
			return fmt.Errorf("%s would have to be both a file and a folder at the receivers; the second is for %s", parent+name, e.Path)
		}
		if start += len(name) + 1; !isFolder {
			return nil
		}
	}
}

// claim adds a new name, and returns an earlier one that folds to the same.
func (f *folder) claim(name string, isFile bool) (other string) {
	key := fold(name)
	if _, taken := f.isFile[key]; taken {
		other = key
	} else {
		other = f.byFold[key]
	}
	if f.isFile[name] = isFile; key != name {
		f.byFold[key] = name
	}
	return other
}

func (l *landing) leaveFor(name string) {
	last := l.last
	l.last = name
	if top, _, _ := strings.Cut(last, "/"); l.revisited(top) {
		return
	}
	for end := strings.LastIndexByte(last, '/'); end >= 0 && !strings.HasPrefix(name, last[:end+1]); end = strings.LastIndexByte(last[:end], '/') {
		delete(l.folders, last[:end+1])
	}
}
