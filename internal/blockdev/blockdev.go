// Package blockdev lets a block device stand where a file does.
package blockdev

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"runtime"
	"syscall"
	"time"
)

func isDevice(info fs.FileInfo) bool {
	return info.Mode()&(fs.ModeDevice|fs.ModeCharDevice) == fs.ModeDevice
}

// Is reports whether a path leads to a block device.
func Is(path string) bool {
	info, err := os.Stat(path)
	return err == nil && isDevice(info)
}

// asFile describes a device's content. The time of its node says nothing about that.
type asFile struct {
	fs.FileInfo
	size int64
}

func (f asFile) Size() int64       { return f.size }
func (f asFile) Mode() fs.FileMode { return 0o600 }
func (asFile) ModTime() time.Time  { return time.Time{} }
func (asFile) Sys() any            { return nil }

// Stat is f.Stat, but describes a block device as a regular file of its size, and rewinds it.
func Stat(f *os.File) (fs.FileInfo, error) {
	info, err := f.Stat()
	if err != nil || !isDevice(info) {
		return info, err
	}
	size, err := f.Seek(0, io.SeekEnd)
	if err == nil && size == 0 { // also on systems where a seek does not tell
		err = fmt.Errorf("%s has no size: is there a medium in it?", f.Name())
	}
	if err == nil {
		_, err = f.Seek(0, io.SeekStart)
	}
	return asFile{info, size}, err
}

// StatPath is Stat for a file that is not open.
func StatPath(path string) (fs.FileInfo, error) {
	if info, err := os.Stat(path); err != nil || !isDevice(info) {
		return info, err
	}
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return Stat(f)
}

// WarnIfInUse tells of a block device that may change while it is read, where the system knows.
func WarnIfInUse(log *slog.Logger, path string) {
	if runtime.GOOS != "linux" || !Is(path) {
		return
	}
	if f, err := os.OpenFile(path, os.O_RDONLY|os.O_EXCL, 0); err == nil {
		f.Close()
	} else if errors.Is(err, syscall.EBUSY) {
		log.Warn("the device is mounted or otherwise in use, so its image may not be consistent", "device", path)
	}
}

// Claim opens a block device for writing, and returns its size. Under O_EXCL, Linux
// refuses one that is in use, and lets nobody mount it meanwhile (open(2)).
func Claim(path string) (*os.File, int64, error) {
	switch {
	case !Is(path):
		return nil, 0, fmt.Errorf("%s is not a block device", path)
	case runtime.GOOS != "linux":
		return nil, 0, fmt.Errorf("only Linux tells whether %s is in use; write to standard output, and pipe that into dd", path)
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_EXCL, 0)
	if errors.Is(err, syscall.EBUSY) {
		return nil, 0, fmt.Errorf("%s is in use: it or one of its partitions is mounted, or is held by swap, RAID, LVM or another program", path)
	} else if err != nil {
		return nil, 0, err
	}
	info, err := Stat(f)
	if err != nil {
		f.Close()
		return nil, 0, err
	}
	return f, info.Size(), nil
}
