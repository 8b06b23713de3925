//go:build linux || darwin || freebsd

package disk

import "syscall"

// Free returns the bytes of dir's disk that can still be written, and its size. Both are 0 if unknown.
func Free(dir string) (free, total int64) {
	var s syscall.Statfs_t
	if syscall.Statfs(dir, &s) != nil {
		return 0, 0
	}
	blocks := s.Bfree
	if syscall.Geteuid() != 0 { // only root may use the reserved blocks
		blocks = uint64(max(int64(s.Bavail), 0))
	}
	return int64(blocks * uint64(s.Bsize)), int64(s.Blocks * uint64(s.Bsize))
}
