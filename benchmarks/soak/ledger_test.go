//go:build linux

package main

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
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

func TestAuditFindsAFalseTallyAndAnOldVersion(t *testing.T) {
	folder, confirmed := t.TempDir(), 0
	l := ledger{
		folders: map[string][]string{"push": {folder}}, faults: new(faults),
		open: map[string]*promise{}, delivered: map[string]int{}, checked: map[string]time.Time{},
		tally: func(context.Context) map[string]int { return map[string]int{"a": confirmed} },
	}
	l.add("a", &promise{kind: "push", revised: true})
	if err := os.WriteFile(filepath.Join(folder, "a"), contentOf("a"), 0o600); err != nil {
		t.Fatal(err)
	}
	for ; confirmed < 2; confirmed++ {
		if waiting := l.audit(t.Context()); len(waiting) != 1 || (l.faults.err() != nil) != (confirmed == 1) {
			t.Fatalf("with %d confirmed: waiting for %v, faults %v", confirmed, waiting, l.faults.err())
		}
	}
}

func TestOnlyWorkOnAFileThatWasWithdrawnInTimeMayRemain(t *testing.T) {
	folder := t.TempDir()
	l := ledger{
		folders: map[string][]string{"push": {folder}}, faults: new(faults),
		open: map[string]*promise{}, delivered: map[string]int{}, checked: map[string]time.Time{},
	}
	withdraw := func(context.Context) error { return nil }
	l.acknowledged("push", "owed", withdraw)
	l.acknowledged("", "withdrawn", withdraw)
	l.acknowledged("", "withdrawn late", withdraw)
	write := func(path string, content []byte) {
		path = filepath.Join(folder, path)
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, content, 0o600)); err != nil {
			t.Fatal(err)
		}
	}
	write("withdrawn late", contentOf("withdrawn late"))
	for _, name := range []string{"owed", "withdrawn", "withdrawn late", "unknown"} {
		write(".flutecast/work/"+workLabel(name)+"-0.data", make([]byte, 2<<10))
	}
	l.audit(t.Context())
	if kept, stray := l.unfinished(folder); kept != 2 || len(stray) != 3 || slices.Contains(stray, workLabel("withdrawn")+"-0.data") {
		t.Errorf("%d KiB may remain, and these may not: %v", kept, stray)
	}
}

func TestGrowthAndMissingReadingsAreNoPlateau(t *testing.T) {
	p := &process{name: "p"}
	at := func(records int64) levels {
		return levels{{"p", "descriptors"}: 9, {"p", "resident KiB"}: 20_000, {"p", "records KiB"}: records}
	}
	for name, c := range map[string]struct {
		end  levels
		flat bool
	}{"level": {at(1100), true}, "grown": {at(1200), false}, "unmeasured": {levels{}, false}} {
		if _, err := compare(p, at(1000), c.end); (err == nil) != c.flat {
			t.Errorf("%s: %v", name, err)
		}
	}
}
