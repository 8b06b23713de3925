//go:build linux || darwin

package folder

import "golang.org/x/sys/unix"

func freeSpace(dir string) int64 {
	var fs unix.Statfs_t
	if unix.Statfs(dir, &fs) != nil || fs.Blocks == 0 {
		return -1
	}
	return int64(fs.Bavail * uint64(fs.Bsize))
}
