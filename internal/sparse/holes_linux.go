package sparse

import (
	"errors"
	"io/fs"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

func hasHoles(info fs.FileInfo) bool {
	const slack = 64 << 10 // not worth a question before each read
	stat, ok := info.Sys().(*syscall.Stat_t)
	return ok && info.Mode().IsRegular() && stat.Blocks*512+slack < info.Size()
}

func isHole(f *os.File, from, to int64) bool {
	data, err := f.Seek(from, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) { // a hole to the end, or a file that has been cut
		data, err = f.Seek(0, unix.SEEK_END)
	}
	return err == nil && data >= to
}

func punch(f *os.File, at, length int64) error {
	return unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, at, length)
}
