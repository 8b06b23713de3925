package payload

import "golang.org/x/sys/unix"

func freeBytes(dir string) int64 {
	var fs unix.Statfs_t
	if unix.Statfs(dir, &fs) != nil {
		return 0
	}
	return int64(fs.Bavail * uint64(fs.Bsize))
}
