package main

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/cespare/xxhash/v2"

	"example.com/flutecast/cmd/flutecast/internal/progress"
	"example.com/flutecast/receiver"
)

// treeOutcomes says of each set of trees whether it was last found to be in place.
type treeOutcomes map[uint64]bool

func (t treeOutcomes) err() error {
	for _, ok := range t {
		if !ok {
			return errors.New("not all links, folders, permissions and deletions are in place")
		}
	}
	return nil
}

func (o *outcomes) addTree(t receiver.Tree) {
	type line struct {
		Type    string   `json:"type"`
		Status  string   `json:"status"`
		Path    string   `json:"path,omitempty"`
		Paths   []string `json:"paths,omitempty"`
		Links   int      `json:"links,omitempty"`
		Folders int      `json:"folders,omitempty"`
		Error   string   `json:"error,omitempty"`
	}
	for _, path := range t.Deleted {
		o.result(line{Type: "deletion", Status: "deleted", Path: path}, "deleted  "+path)
	}
	const mostShown = 3
	name := cmp.Or(strings.Join(t.Paths[:min(len(t.Paths), mostShown)], ", "), fmt.Sprintf("the tree of session %d", t.TSI))
	tree := line{Type: "tree", Status: "arranged", Paths: t.Paths, Links: t.Links, Folders: t.Folders}
	if t.Err != nil {
		tree.Status, tree.Error = string(receiver.Incomplete), t.Err.Error()
		o.failure(tree, fmt.Sprintf("%s  %s: %v", tree.Status, name, t.Err))
	} else {
		o.result(tree, fmt.Sprintf("%s  %s  %s, %s, %d deleted", tree.Status, name, progress.Count(t.Folders, "folder"), progress.Count(t.Links, "link"), len(t.Deleted)))
		delete(o.trees, xxhash.Sum64String(fmt.Sprintf("the tree of session %d", t.TSI))) // a listing that was late
	}
	if len(o.trees) < maxRemembered {
		o.trees[xxhash.Sum64String(name)] = t.Err == nil
	}
	if o.want > 0 && len(o.counted) >= o.want {
		o.reached(false)
	}
}
