//go:build linux

package main

import (
	"context"
	"os"
	"path/filepath"
	"testing"
	"time"
)

func TestAuditFindsMissingAndCorruptCopies(t *testing.T) {
	first, second := t.TempDir(), t.TempDir()
	l := ledger{
		folders: map[string][]string{"push": {first, second}}, faults: new(faults),
		open: map[string]*promise{}, delivered: map[string]int{}, checked: map[string]time.Time{},
	}
	l.acknowledged("push", "a", func(context.Context) error { return nil })
	right := contentOf("a")
	for _, step := range []struct {
		folder  string
		content []byte
		waiting int
		faulty  bool
	}{{first, right, 1, false}, {second, right[1:], 1, true}, {second, right, 0, true}} {
		if err := os.WriteFile(filepath.Join(step.folder, "a"), step.content, 0o600); err != nil {
			t.Fatal(err)
		}
		if waiting := l.audit(t.Context()); len(waiting) != step.waiting || (l.faults.err() != nil) != step.faulty {
			t.Fatalf("waiting for %v, faults %v", waiting, l.faults.err())
		}
	}
}
