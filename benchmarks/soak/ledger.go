//go:build linux

package main

import (
	"bytes"
	"context"
	"crypto/sha256"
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

const largestFile = 4 << 20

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
	lacking  map[string]bool // folders
	withdraw func(context.Context) error
}

// ledger compares what the server acknowledged with what the receivers show.
type ledger struct {
	folders map[string][]string // by kind of delivery
	faults  *faults

	mu        sync.Mutex
	open      map[string]*promise // by file name
	delivered map[string]int      // by kind

	// Only audit uses these.
	checked map[string]time.Time // by path, the modification time of the copy that was right
	copies  int
	slowest time.Duration
}

// acknowledged records that the folders of a kind must get the file. Once they have, withdraw is called until it succeeds.
func (l *ledger) acknowledged(kind, name string, withdraw func(context.Context) error) {
	p := &promise{kind: kind, since: time.Now(), lacking: map[string]bool{}, withdraw: withdraw}
	for _, folder := range l.folders[kind] {
		p.lacking[folder] = true
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.open[name] = p
}

// audit checks every visible file, and describes the promises that are still open.
func (l *ledger) audit(ctx context.Context) (waiting []string) {
	l.mu.Lock()
	open := maps.Clone(l.open)
	l.mu.Unlock()
	for _, folders := range l.folders {
		for _, folder := range folders {
			l.inspect(folder, open)
		}
	}
	for name, p := range open {
		if len(p.lacking) > 0 {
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
		if !l.checked[path].Equal(info.ModTime()) {
			if got, err := os.ReadFile(path); err != nil || !bytes.Equal(got, contentOf(entry.Name())) {
				l.faults.add("%s is corrupt (%d bytes, read error: %v)", path, len(got), err)
				return nil
			}
			l.checked[path] = info.ModTime()
			l.copies++
		}
		if p := open[entry.Name()]; p != nil {
			if p.lacking[folder] {
				l.slowest = max(l.slowest, time.Since(p.since))
			}
			delete(p.lacking, folder)
		} else if time.Since(info.ModTime()) > 2*time.Minute {
			_ = os.Remove(path) // as a program that consumes the files would
			delete(l.checked, path)
		}
		return nil
	})
}
