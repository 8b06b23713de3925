package dirlock

import (
	"errors"
	"path/filepath"
	"testing"
)

func TestOneHolderAtATime(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new", "folder")
	release, err := Acquire(dir)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := Acquire(dir); !errors.Is(err, ErrLocked) {
		t.Fatalf("second holder: %v", err)
	}
	release()
	again, err := Acquire(dir)
	if err != nil {
		t.Fatalf("after release: %v", err)
	}
	defer again()
	release()
	if _, err := Acquire(dir); !errors.Is(err, ErrLocked) {
		t.Fatalf("a repeated release freed someone else's lock: %v", err)
	}
}
