package folder

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// direct does with a few system calls what os.Root does with two for each folder of a
// path, which was half the cost of a small file. A method that returns false leaves the work to os.Root.
type direct struct{ root, work *os.File }

func openDirect(root, work *os.Root) (d direct) {
	d.root, _ = root.Open(".") // a nil one has no descriptor, so that every call fails
	d.work, _ = work.Open(".")
	return d
}

func (d direct) close() {
	d.root.Close()
	d.work.Close()
}

// open follows no link. It fails before Linux 5.6, and where a sandbox forbids openat2.
func (d direct) open(name string, flags uint64) (int, error) {
	top, _, _ := strings.Cut(name, "/")
	if strings.ContainsFunc(top, func(r rune) bool { return r == '~' || r > 0x7F }) || len(top) > len(Hidden) && strings.EqualFold(top[:len(Hidden)], Hidden) {
		return -1, errors.ErrUnsupported // on some disks that is another name of the hidden folder
	}
	return unix.Openat2(int(d.root.Fd()), name, &unix.OpenHow{Flags: flags | unix.O_PATH | unix.O_CLOEXEC, Resolve: unix.RESOLVE_BENEATH | unix.RESOLVE_NO_SYMLINKS})
}

// lstat returns nil if nothing has the name, and only folders lie on the way.
func (d direct) lstat(name string) (_ fs.FileInfo, ok bool) {
	fd, err := d.open(name, unix.O_NOFOLLOW)
	if err != nil {
		return nil, errors.Is(err, unix.ENOENT)
	}
	defer unix.Close(fd)
	info := &statInfo{name: path.Base(name)}
	if syscall.Fstat(fd, &info.Stat_t) != nil {
		return nil, false
	}
	kind := info.Stat_t.Mode & unix.S_IFMT
	return info, kind == unix.S_IFREG || kind == unix.S_IFDIR || kind == unix.S_IFLNK
}

// rename gives a work file a name in a folder that exists.
func (d direct) rename(temp, name string) (ok bool) {
	dir, err := d.open(path.Dir(name), unix.O_DIRECTORY)
	if err != nil {
		return false
	}
	defer unix.Close(dir)
	return unix.Renameat(int(d.work.Fd()), temp, dir, path.Base(name)) == nil
}

// setTime sets a work file's.
func (d direct) setTime(temp string, t time.Time) (ok bool) {
	at, err := unix.TimeToTimespec(t)
	return err == nil && unix.UtimesNanoAt(int(d.work.Fd()), temp, []unix.Timespec{{Nsec: unix.UTIME_OMIT}, at}, unix.AT_SYMLINK_NOFOLLOW) == nil
}

// statInfo is the fs.FileInfo of a file, a folder or a link. os.SameFile does not know it.
type statInfo struct {
	syscall.Stat_t
	name string
}

func (s *statInfo) Name() string       { return s.name }
func (s *statInfo) Size() int64        { return s.Stat_t.Size }
func (s *statInfo) ModTime() time.Time { return time.Unix(s.Mtim.Unix()) }
func (s *statInfo) IsDir() bool        { return s.Stat_t.Mode&unix.S_IFMT == unix.S_IFDIR }
func (s *statInfo) Sys() any           { return &s.Stat_t }

func (s *statInfo) Mode() fs.FileMode {
	bits := s.Stat_t.Mode
	flag := func(set bool, mode fs.FileMode) fs.FileMode {
		if set {
			return mode
		}
		return 0
	}
	return fs.FileMode(bits).Perm() | flag(s.IsDir(), fs.ModeDir) | flag(bits&unix.S_IFMT == unix.S_IFLNK, fs.ModeSymlink) |
		flag(bits&unix.S_ISUID != 0, fs.ModeSetuid) | flag(bits&unix.S_ISGID != 0, fs.ModeSetgid) | flag(bits&unix.S_ISVTX != 0, fs.ModeSticky)
}
