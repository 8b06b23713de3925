package folder

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestHandoversAsEditorsAndCrashesLeaveThem(t *testing.T) {
	const two = `+ 1 "a" "file:///a" 78d624f1c72320b734117ee4c4f34249 10 "" 1 1
+ 2 "b" "file:///b" 2b0121734620d1efff0842a4e030be03 10 "" 1 2
`
	for name, c := range map[string]struct {
		text          string
		open, damaged int
	}{
		"CRLF":            {strings.ReplaceAll(two, "\n", "\r\n"), 2, 0},
		"BOM":             {"\uFEFF" + two, 2, 0},
		"UTF-16":          {"\xff\xfe" + strings.Join(strings.Split(two, ""), "\x00") + "\x00", 2, 0},
		"no last newline": {strings.TrimSpace(two), 2, 0},
		"blank lines":     {two + "\n\n", 2, 0},
		"a cut entry":     {two + `+ 3 "c`, 2, 0},
		"a cut end":       {two + "- 1", 2, 0},
		"zeros":           {strings.Repeat("\x00", len(two)), 0, 1},
	} {
		dir := t.TempDir()
		f := open(t, dir)
		j := &f.handovers
		if err := os.WriteFile(filepath.Join(dir, handoversFile), []byte(c.text), 0o600); err != nil {
			t.Fatal(err)
		}
		if damaged, err := j.load(); err != nil || damaged != c.damaged || len(j.open) != c.open {
			t.Errorf("%s: %d are open and %d damaged, %v", name, len(j.open), damaged, err)
		}
		if err := j.add([]*Handover{{Path: "new"}}); err != nil {
			t.Fatal(err)
		}
		if damaged, err := j.load(); err != nil || damaged != 0 || len(j.open) != c.open+1 {
			t.Errorf("%s, after one more: %d are open and %d damaged, %v", name, len(j.open), damaged, err)
		}
		f.Close()
	}
}
