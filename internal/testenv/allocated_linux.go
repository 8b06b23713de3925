package testenv

import (
	"syscall"
	"testing"
)

// Allocated returns the bytes of disk that a file takes, on a system where files get holes.
func Allocated(t testing.TB, name string) (bytes int64, known bool) {
	t.Helper()
	var stat syscall.Stat_t
	if err := syscall.Stat(name, &stat); err != nil {
		t.Fatal(err)
	}
	return stat.Blocks * 512, true
}
