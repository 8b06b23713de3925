package folder

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

func syncFileSystem(root *os.Root) error {
	dir, err := root.Open(".")
	if err != nil {
		return err
	}
	defer dir.Close()
	return unix.Syncfs(int(dir.Fd()))
}

// writeBack has a range of a file written to the disk, and if asked waits for that.
func writeBack(file *os.File, offset, length int64, wait bool) error {
	flags := unix.SYNC_FILE_RANGE_WRITE
	if wait {
		flags = unix.SYNC_FILE_RANGE_WRITE_AND_WAIT
	}
	// A failed write is told once to each open file, so a later sync would not tell it again.
	err := unix.SyncFileRange(int(file.Fd()), offset, length, flags)
	if errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EPERM) {
		return errors.ErrUnsupported
	}
	return err
}
