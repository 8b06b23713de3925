package disk

import (
	"syscall"

	"golang.org/x/sys/windows"
)

// Windows has codes of its own, and never returns Go's stand-ins for those of Unix.
var (
	fullErrors  = []error{syscall.ENOSPC, windows.ERROR_DISK_FULL, windows.ERROR_HANDLE_DISK_FULL, windows.ERROR_DISK_QUOTA_EXCEEDED}
	shortErrors = []error{
		syscall.EMFILE, windows.ERROR_TOO_MANY_OPEN_FILES, windows.ERROR_NOT_ENOUGH_MEMORY, windows.ERROR_NO_SYSTEM_RESOURCES,
		windows.WSAEMFILE, windows.WSAENOBUFS,
	}
)

// Free returns the bytes of dir's disk that can still be written, and its size. Both are 0 if unknown.
func Free(dir string) (free, total int64) {
	var available, size uint64
	name, err := windows.UTF16PtrFromString(dir)
	if err != nil || windows.GetDiskFreeSpaceEx(name, &available, &size, nil) != nil {
		return 0, 0
	}
	return int64(available), int64(size)
}
