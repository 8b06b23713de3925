//go:build !linux

package testenv

import "testing"

// Allocated returns the bytes of disk that a file takes, on a system where files get holes.
func Allocated(testing.TB, string) (bytes int64, known bool) { return 0, false }
