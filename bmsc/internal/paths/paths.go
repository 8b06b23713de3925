// Package paths finds the locations that a receiver could not store side by side.
package paths

import (
	"iter"
	"slices"
	"strings"
	"sync"

	"example.com/flutecast/flute"
)

// Claim is a location, and whoever sends it.
type Claim[Owner comparable] struct {
	Owner    Owner
	Location string
}

// Index holds claims by their path at a receiver. Its zero value is empty, and it is
// safe for concurrent use. It tells letter case apart, as most receivers' disks do.
type Index[Owner comparable] struct {
	mu      sync.Mutex
	files   map[string][]Claim[Owner]
	folders map[string]int // how many claims lie below each
}

// pathOf returns "" for a location that no receiver would store.
func pathOf(location string) string {
	path, _ := flute.LocationPath(location)
	return path
}

func foldersOf(path string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for i := range len(path) {
			if path[i] == '/' && !yield(path[:i]) {
				return
			}
		}
	}
}

// Add records a claim.
func (x *Index[Owner]) Add(owner Owner, location string) {
	path := pathOf(location)
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.files == nil {
		x.files, x.folders = map[string][]Claim[Owner]{}, map[string]int{}
	}
	x.files[path] = append(x.files[path], Claim[Owner]{owner, location})
	for folder := range foldersOf(path) {
		x.folders[folder]++
	}
}

// Remove forgets a claim, if there is one.
func (x *Index[Owner]) Remove(owner Owner, location string) {
	path := pathOf(location)
	x.mu.Lock()
	defer x.mu.Unlock()
	i := slices.Index(x.files[path], Claim[Owner]{owner, location})
	if i < 0 {
		return
	}
	if x.files[path] = slices.Delete(x.files[path], i, i+1); len(x.files[path]) == 0 {
		delete(x.files, path)
	}
	for folder := range foldersOf(path) {
		if x.folders[folder]--; x.folders[folder] == 0 {
			delete(x.folders, folder)
		}
	}
}

// Clashes returns the claims of other locations that have the same path, or that
// need it as a folder, or that are a file where it needs a folder.
func (x *Index[Owner]) Clashes(location string) (clashes []Claim[Owner]) {
	path := pathOf(location)
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, claim := range x.files[path] {
		if claim.Location != location {
			clashes = append(clashes, claim)
		}
	}
	for folder := range foldersOf(path) {
		clashes = append(clashes, x.files[folder]...)
	}
	if x.folders[path] > 0 { // rare enough for a search
		for other, claims := range x.files {
			if strings.HasPrefix(other, path+"/") {
				clashes = append(clashes, claims...)
			}
		}
	}
	return clashes
}
