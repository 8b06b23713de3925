package ingest

import (
	"os"

	"golang.org/x/sys/unix"
)

// startWriteback has the disk work while the digests do, so that the final
// sync is short. That sync reports any error.
func startWriteback(f *os.File, offset, length int64) {
	_ = unix.SyncFileRange(int(f.Fd()), offset, length, unix.SYNC_FILE_RANGE_WRITE)
}
