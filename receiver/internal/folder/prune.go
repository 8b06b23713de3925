package folder

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
	"strings"

	"example.com/flutecast/internal/exclude"
	"example.com/flutecast/internal/listing"
)

// pruning finds what a listing's folders hold that it does not name.
type pruning struct {
	*arrangement
	rules  exclude.Rules
	listed map[string]bool
	folded map[string]string      // paths by their fold, where that differs
	doomed []string               // each before the folder that holds it
	locked map[string]fs.FileInfo // folders that must be writable for that
	opened map[string]fs.FileMode // folders whose modes were changed, with those that they had
}

// prune deletes what this receiver wrote, nobody has changed, and the listing neither names nor excludes.
func (a *arrangement) prune() {
	p := &pruning{arrangement: a, listed: make(map[string]bool, len(a.Entries)), folded: map[string]string{}, locked: map[string]fs.FileInfo{}, opened: map[string]fs.FileMode{}}
	var err error
	if p.rules, err = exclude.Compile(a.Exclude); err != nil {
		a.fail("", err)
		return
	}
	for i := range a.Entries {
		name := a.Entries[i].Path
		if p.listed[name] = true; a.Fold(name) != name {
			p.folded[a.Fold(name)] = name
		}
	}
	defer p.relock()
	for _, e := range a.folders {
		if reached, info, err := a.walk(e.Path); err == nil && reached == e.Path && info.IsDir() {
			_, _, err = p.search(e.Path)
			a.fail(e.Path, err)
		}
	}
	if len(p.doomed) > 0 && !a.AllowDelete {
		a.fail(p.doomed[0], fmt.Errorf("it is one of %d that are no longer in the tree, and only recv --allow-delete removes them", len(p.doomed)))
		return
	}
	p.remove()
}

// search dooms what it can in a folder, and returns how much stays and how much goes.
func (p *pruning) search(dir string) (stay, gone int, err error) {
	file, err := p.root.Open(dir)
	if err != nil {
		return 1, 0, err
	}
	names, err := file.Readdirnames(-1)
	if err := errors.Join(err, file.Close()); err != nil {
		return 1, 0, err
	}
	for _, base := range names {
		name := dir + "/" + base
		if p.listed[name] || strings.EqualFold(base, Hidden) {
			stay++
		} else if doomed, err := p.judge(name); err != nil {
			return 1, gone, err
		} else if doomed {
			p.doomed, gone = append(p.doomed, name), gone+1
		} else {
			stay++
		}
	}
	return stay, gone, nil
}

func (p *pruning) judge(name string) (doomed bool, err error) {
	info, err := p.root.Lstat(name)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	if p.rules.Match(strings.TrimPrefix(name, p.Base), info.IsDir()) || p.isAlias(name, info) {
		return false, nil
	}
	r, err := p.record(name)
	if err != nil || !p.SignedAt.IsZero() && r.signedAt > p.signedAt() { // it came after this listing
		return false, err
	}
	if !info.IsDir() {
		return r.owns(info), nil
	}
	if p.letIn(name, info) {
		p.opened[name] = info.Mode()
	}
	stay, gone, err := p.search(name)
	if errors.Is(err, fs.ErrPermission) { // then it is not ours
		return false, nil
	}
	if gone > 0 && info.Mode()&ownerBits != ownerBits {
		p.locked[name] = info
	}
	return stay == 0 && (gone > 0 || r.version == folderVersion), err
}

// isAlias reports whether a name is that of something listed, on a disk that does not tell the two apart.
func (p *pruning) isAlias(name string, info fs.FileInfo) bool {
	other := p.Fold(name)
	if spelled, ok := p.folded[other]; ok {
		other = spelled
	}
	if !p.listed[other] {
		return false
	}
	it, err := p.root.Lstat(other)
	return err == nil && os.SameFile(it, info)
}

func (p *pruning) remove() {
	for name, info := range p.locked {
		_ = setMode(p.root, name, info, info.Mode()&listing.ModeBits|ownerBits) // Remove tells
		p.opened[name] = info.Mode()
	}
	for _, name := range p.doomed {
		err := p.removeOne(name)
		if p.fail(name, err); err == nil {
			delete(p.changed.names, name)
			delete(p.opened, name)
			p.Deleted, p.changed.names[path.Dir(name)] = append(p.Deleted, name), true
		}
	}
}

// relock gives the folders that stay their modes back, innermost first.
func (p *pruning) relock() {
	for _, name := range slices.Backward(slices.Sorted(maps.Keys(p.opened))) {
		p.fail(name, p.root.Chmod(name, p.opened[name]))
	}
}

// removeOne leaves a record of when the name went, so that no version signed earlier brings it back.
func (p *pruning) removeOne(name string) error {
	r, err := p.record(name)
	if err != nil {
		return err
	}
	if info, err := p.root.Lstat(name); err == nil && !info.IsDir() && !r.owns(info) {
		return errors.New("it was changed while it was being deleted")
	}
	if err := p.root.Remove(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	p.records[keyOf(name)] = record{signedAt: max(r.signedAt, p.signedAt())}
	return nil
}
