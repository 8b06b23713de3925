package assemble

import (
	"os"

	"golang.org/x/sys/unix"
)

// solid reports whether a file's first bytes have no hole, such as writing after a cut leaves.
func solid(f *os.File, size int64) bool {
	hole, err := f.Seek(0, unix.SEEK_HOLE)
	return err == nil && hole >= size
}
