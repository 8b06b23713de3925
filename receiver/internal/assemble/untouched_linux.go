package assemble

import (
	"os"
	"strconv"
	"sync"

	"golang.org/x/sys/unix"
)

// solid reports whether a file's first bytes have no hole, such as writing after a cut leaves.
func solid(f *os.File, size int64) bool {
	hole, err := f.Seek(0, unix.SEEK_HOLE)
	return err == nil && hole >= size
}

// One inotify instance serves the process, as a user may have only 128.
var notifier = sync.OnceValues(func() (int, error) { return unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK) })

// A watch notices that something else opens a file. Its time cannot show that:
// the clock of a file system is coarse, and our next write hides another's.
type watch struct {
	id  int
	set bool
}

func watchFile(f *os.File) watch {
	fd, err := notifier()
	if err != nil {
		return watch{}
	}
	id, err := unix.InotifyAddWatch(fd, "/proc/self/fd/"+strconv.Itoa(int(f.Fd())), unix.IN_OPEN|unix.IN_CLOSE_WRITE|unix.IN_ONESHOT)
	return watch{id, err == nil}
}

// end reports whether the file is known to have been left alone.
func (w *watch) end() (alone bool) {
	if !w.set {
		return false
	}
	w.set = false
	fd, _ := notifier()
	_, err := unix.InotifyRmWatch(fd, uint32(w.id)) // fails if the one shot has removed it
	var events [256]byte
	_, _ = unix.Read(fd, events[:]) // only to keep the queue short
	return err == nil
}
