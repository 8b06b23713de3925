//go:build !linux && !darwin && !freebsd && !windows

package disk

// Free returns 0 twice, for unknown. A full disk then shows only when a write fails.
func Free(string) (free, total int64) { return 0, 0 }
