package scratch

import (
	"os"
	"testing"
)

func TestOnlyAbandonedFoldersAreSwept(t *testing.T) {
	parent := t.TempDir()
	folder := func() *Folder {
		f, err := New(parent)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = f.Remove() })
		return f
	}
	live, killed := folder(), folder()
	killed.release()
	folder()
	if _, err := os.Stat(live.Path); err != nil {
		t.Errorf("a folder in use: %v", err)
	}
	if _, err := os.Stat(killed.Path); err == nil {
		t.Error("an abandoned folder stayed")
	}
}
