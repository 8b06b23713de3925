//go:build !linux

package payload

// freeBytes is 0, for "not known".
func freeBytes(string) int64 { return 0 }
