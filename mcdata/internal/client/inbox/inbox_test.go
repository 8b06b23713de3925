package inbox

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"example.com/flutecast/mcdata/wire"
)

func describe(name, text string) wire.Content {
	digest := sha256.Sum256([]byte(text))
	return wire.Content{Name: name, Size: int64(len(text)), SHA256: hex.EncodeToString(digest[:])}
}

func TestNoFileIsReplacedAndNoWrongOnePublished(t *testing.T) {
	dir := t.TempDir()
	in, err := Open(dir)
	if err == nil {
		err = os.Mkdir(filepath.Join(dir, "map (2).pdf"), 0o700)
	}
	if err != nil {
		t.Fatal(err)
	}
	steps := []struct{ text, want string }{{"one", "map.pdf"}, {"two", "map (3).pdf"}, {"one", "map.pdf"}, {"two", "map (3).pdf"}}
	for _, step := range steps {
		path, err := in.Save(describe("map.pdf", step.text), strings.NewReader(step.text))
		if got, _ := os.ReadFile(path); err != nil || path != filepath.Join(dir, step.want) || string(got) != step.text {
			t.Errorf("%q went to %s, which holds %q: %v", step.text, path, got, err)
		}
	}
	for _, wrong := range []string{"on", "One", "one more"} {
		if _, err := in.Save(describe("wrong", "one"), strings.NewReader(wrong)); !errors.Is(err, ErrCorrupt) {
			t.Errorf("%q: %v", wrong, err)
		}
	}
	visible, _ := filepath.Glob(filepath.Join(dir, "[^.]*"))
	if left, _ := os.ReadDir(in.staging); len(left) > 0 || len(visible) != 3 {
		t.Errorf("left in staging: %v; visible: %v", left, visible)
	}
}
