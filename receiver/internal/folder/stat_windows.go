package folder

import (
	"io/fs"
	"os"
	"strconv"
	"syscall"

	"golang.org/x/sys/windows"
)

// marks returns a file's volume, and two things that a copy does not keep: its index, and when it was made.
func marks(path string) (device, inode, born string) {
	f, err := os.Open(path)
	if err != nil {
		return "", "", ""
	}
	defer f.Close()
	var info syscall.ByHandleFileInformation
	if syscall.GetFileInformationByHandle(syscall.Handle(f.Fd()), &info) != nil {
		return "", "", ""
	}
	index := uint64(info.FileIndexHigh)<<32 | uint64(info.FileIndexLow)
	return strconv.FormatUint(uint64(info.VolumeSerialNumber), 10), strconv.FormatUint(index, 10), strconv.FormatInt(info.CreationTime.Nanoseconds(), 10)
}

func allocated(info fs.FileInfo) int64 { return info.Size() }

var errOtherDevice error = windows.ERROR_NOT_SAME_DEVICE
