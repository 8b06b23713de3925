//go:build unix

package folder

import (
	"fmt"
	"io/fs"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

// marks returns a file's device, and two things that a copy does not keep: its inode, and when that was last changed.
func marks(path string) (device, inode, born string) {
	var st unix.Stat_t
	if unix.Stat(path, &st) != nil {
		return "", "", ""
	}
	return fmt.Sprint(st.Dev), strconv.FormatUint(st.Ino, 10), strconv.FormatInt(st.Ctim.Nano(), 10)
}

// allocated returns the space that a file with holes takes.
func allocated(info fs.FileInfo) int64 {
	if st, ok := info.Sys().(*syscall.Stat_t); ok {
		return st.Blocks * 512
	}
	return info.Size()
}

var errOtherDevice error = syscall.EXDEV
