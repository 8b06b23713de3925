//go:build linux

package main

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	largestFile = 4 << 20
	revision    = " revised" // after a name, for the content of the file's second version
	// A delivered file is edited, and then removed, as by a program that consumes the files.
	editAfter, removeAfter = 20 * time.Second, 10 * time.Second
)

// contentOf makes a file from its name, so that any copy can be checked at any time.
func contentOf(name string) []byte {
	source := rand.NewChaCha8(sha256.Sum256(fmt.Append(nil, *seed, name)))
	content := make([]byte, int(math.Pow(largestFile, math.Sqrt(rand.New(source).Float64()))))
	source.Read(content)
	return content
}

// promise is an acknowledged file that has yet to be seen everywhere.
type promise struct {
	kind     string // empty if it was not acknowledged, and is only to be withdrawn
	since    time.Time
	lacking  map[string]bool             // folders
	revised  bool                        // only the second version will do
	withdraw func(context.Context) error // called once no folder lacks it, until it succeeds
	// again, if set, offers the file again if the server has evicted it.
	again func(context.Context)
}

// ledger compares what the server acknowledged with what the receivers show.
type ledger struct {
	folders map[string][]string // by kind of delivery
	faults  *faults

	mu        sync.Mutex
	open      map[string]*promise // by file name
	delivered map[string]int      // by kind
	full      time.Time           // when the server's disk was last full
	copies    int
	slowest   time.Duration
	unowed    map[string]*promise // by workLabel, the files that were withdrawn without waiting for anyone

	// Only audit uses these.
	tally           func(context.Context) map[string]int // by file name, the receivers that the server says have it
	checked         map[string]time.Time                 // by path, the modification time of the copy that was right
	revised, edited map[string]bool                      // by path
	shown           map[version]bool                     // ever
}

// version is one of a file's two, in one folder.
type version struct {
	folder, label string
	revised       bool
}

// acknowledged records that the folders of a kind must get the file.
func (l *ledger) acknowledged(kind, name string, withdraw func(context.Context) error) {
	l.add(name, &promise{kind: kind, withdraw: withdraw})
}

func (l *ledger) add(name string, p *promise) {
	p.since, p.lacking = time.Now(), map[string]bool{}
	for _, folder := range l.folders[p.kind] {
		p.lacking[folder] = true
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.open[name] = p; p.kind == "" {
		if l.unowed == nil {
			l.unowed = map[string]*promise{}
		}
		l.unowed[workLabel(name)] = p
	}
}

// workLabel is how the names of a receiver's unfinished work on a file begin.
func workLabel(name string) string { return fmt.Sprintf("%.12x", sha256.Sum256([]byte(name))) }

// unfinished sorts the work in a receiver's folder. A receiver keeps, for a later sender, what it has
// of a file that was withdrawn before it was whole there. Any other work should be gone, and is named.
func (l *ledger) unfinished(folder string) (keptKiB int64, stray []string) {
	entries, _ := os.ReadDir(filepath.Join(folder, ".flutecast", "work")) // a server has none
	l.mu.Lock()
	defer l.mu.Unlock()
	var kept int64
	for _, entry := range entries {
		label, _, _ := strings.Cut(entry.Name(), "-")
		p := l.unowed[label]
		if p == nil || l.shown[version{folder, label, p.revised}] {
			stray = append(stray, entry.Name())
		} else if info, err := entry.Info(); err == nil {
			kept += info.Size()
		}
	}
	return kept >> 10, stray
}

func (l *ledger) mayHaveEvicted() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.full = time.Now()
}

// audit checks every visible file and the server's tally, and describes the promises that are still open.
func (l *ledger) audit(ctx context.Context) (waiting []string) {
	l.mu.Lock()
	open, full := maps.Clone(l.open), l.full
	l.mu.Unlock()
	var confirmed map[string]int
	if l.tally != nil { // before the folders, which can only have gained since
		confirmed = l.tally(ctx)
	}
	for _, folders := range l.folders {
		for _, folder := range folders {
			l.inspect(folder, open)
		}
	}
	for name, p := range open {
		if have := len(l.folders[p.kind]) - len(p.lacking); p.kind != "" && confirmed[name] > have {
			l.faults.add("the server says that %d receivers have %s, but %d do", confirmed[name], name, have)
		}
		if len(p.lacking) > 0 {
			if p.again != nil && time.Since(p.since) > longestTrouble && p.since.Before(full.Add(longestTrouble)) {
				p.again(ctx)
			}
			waiting = append(waiting, fmt.Sprint(name, " at ", slices.Sorted(maps.Keys(p.lacking))))
		} else if err := p.withdraw(ctx); err != nil {
			waiting = append(waiting, fmt.Sprintf("%s (%v)", name, err))
		} else {
			l.mu.Lock()
			delete(l.open, name)
			if p.kind != "" {
				l.delivered[p.kind]++
			}
			l.mu.Unlock()
		}
	}
	slices.Sort(waiting)
	return waiting
}

func (l *ledger) inspect(folder string, open map[string]*promise) {
	_ = filepath.WalkDir(folder, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return nil // its receiver has not made it yet
		}
		if entry.IsDir() && strings.HasPrefix(entry.Name(), ".") {
			return fs.SkipDir
		}
		info, err := entry.Info()
		if err != nil || entry.IsDir() {
			return nil
		}
		if !l.checked[path].Equal(info.ModTime()) && !l.verify(path) {
			return nil
		}
		switch p, age := open[entry.Name()], time.Since(info.ModTime()); {
		case p == nil && age > removeAfter && l.edited[path]:
			_ = os.Remove(path) // the next audit tries again
			delete(l.checked, path)
			delete(l.revised, path)
			delete(l.edited, path)
		case p == nil && age > editAfter:
			l.edit(path)
		case p != nil && p.lacking[folder] && p.revised == l.revised[path]:
			delete(p.lacking, folder)
			l.mu.Lock()
			l.slowest = max(l.slowest, time.Since(p.since))
			l.mu.Unlock()
		}
		return nil
	})
}

// verify reports whether a file is one of the two versions that its name stands for.
func (l *ledger) verify(path string) bool {
	name := filepath.Base(path)
	info, statErr := os.Stat(path) // first, so that a version that lands meanwhile is looked at again
	got, err := os.ReadFile(path)
	first := bytes.Equal(got, contentOf(name))
	switch err = errors.Join(statErr, err); {
	case errors.Is(err, fs.ErrNotExist):
		return false
	case err != nil || !first && !bytes.Equal(got, contentOf(name+revision)):
		l.faults.add("%s is corrupt (%d bytes, read error: %v)", path, len(got), err)
		return false
	case first && l.revised[path]:
		l.faults.add("%s has gone back to its first version", path)
	}
	if l.revised == nil {
		l.revised, l.edited, l.shown = map[string]bool{}, map[string]bool{}, map[version]bool{}
	}
	l.checked[path], l.revised[path] = info.ModTime(), !first
	l.shown[version{filepath.Dir(path), workLabel(name), !first}] = true
	l.mu.Lock()
	defer l.mu.Unlock()
	l.copies++
	return true
}

// edit cuts a file short, which works on a full disk too.
func (l *ledger) edit(path string) {
	if os.Truncate(path, 0) != nil {
		return
	}
	if info, err := os.Stat(path); err == nil {
		l.checked[path], l.edited[path] = info.ModTime(), true
	}
}
