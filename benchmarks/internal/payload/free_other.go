//go:build !linux

package payload

// freeBytes is 0 because only Linux has a folder in memory at a known place.
func freeBytes(string) int64 { return 0 }
