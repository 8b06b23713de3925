package folder

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"strings"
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

// mayBeHidden reports whether a path starts with what, on some disks, is another name of the hidden folder.
func mayBeHidden(name string) bool {
	top, _, _ := strings.Cut(name, "/")
	return strings.ContainsFunc(top, func(r rune) bool { return r == '~' || r > 0x7F }) || len(top) > len(Hidden) && strings.EqualFold(top[:len(Hidden)], Hidden)
}

// open follows no link. It fails before Linux 5.6, and where a sandbox forbids openat2.
func (d direct) open(name string, flags uint64) (int, error) {
	if mayBeHidden(name) {
		return -1, errors.ErrUnsupported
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
	return statAt(fd, "", path.Base(name))
}

// statTemp is lstat for a work file.
func (d direct) statTemp(temp string) (_ fs.FileInfo, ok bool) {
	info, ok := statAt(int(d.work.Fd()), temp, temp)
	return info, ok && info != nil
}

// writeTemp makes a work file.
func (d direct) writeTemp(temp string, data []byte) (_ fs.FileInfo, ok bool) {
	fd, err := unix.Openat(int(d.work.Fd()), temp, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o666)
	if err != nil {
		return nil, false
	}
	n, err := unix.Write(fd, data)
	info, ok := statAt(fd, "", temp)
	return info, unix.Close(fd) == nil && err == nil && n == len(data) && ok
}

// setTempTime sets a work file's time.
func (d direct) setTempTime(temp string, t time.Time) (ok bool) {
	return setTimeAt(int(d.work.Fd()), temp, t)
}

// setTempMode must not be given a link.
func (d direct) setTempMode(temp string, mode fs.FileMode) (ok bool) {
	return mode == mode.Perm() && unix.Fchmodat(int(d.work.Fd()), temp, uint32(mode), 0) == nil
}

func setTimeAt(dir int, name string, t time.Time) (ok bool) {
	at, err := unix.TimeToTimespec(t)
	return err == nil && unix.UtimesNanoAt(dir, name, []unix.Timespec{{Nsec: unix.UTIME_OMIT}, at}, unix.AT_SYMLINK_NOFOLLOW) == nil
}

// near is direct for names that come folder by folder: it keeps the last one open.
// Call leave after anything that removes or makes a folder, and when done.
type near struct {
	direct
	dir string // or empty
	fd  int
	err error
}

// enter opens the folder that a name lies in.
func (n *near) enter(name string) (base string, err error) {
	if mayBeHidden(name) {
		return "", errors.ErrUnsupported
	}
	dir, base := path.Split(name)
	if dir == "" {
		dir = "."
	}
	if dir != n.dir {
		n.leave()
		n.dir = dir
		n.fd, n.err = n.open(dir, unix.O_DIRECTORY)
	}
	return base, n.err
}

func (n *near) leave() {
	if n.dir != "" && n.err == nil {
		unix.Close(n.fd)
	}
	n.dir = ""
}

func (n *near) lstat(name string) (_ fs.FileInfo, ok bool) {
	base, err := n.enter(name)
	if err != nil {
		return nil, errors.Is(err, unix.ENOENT)
	}
	return statAt(n.fd, base, base)
}

// rename gives a work file a name in a folder that exists.
func (n *near) rename(temp, name string) (ok bool) {
	base, err := n.enter(name)
	return err == nil && unix.Renameat(int(n.work.Fd()), temp, n.fd, base) == nil
}

func (n *near) mkdir(name string, mode fs.FileMode) (ok bool) {
	base, err := n.enter(name)
	return err == nil && unix.Mkdirat(n.fd, base, uint32(mode.Perm())) == nil
}

func (n *near) setTime(name string, t time.Time) (ok bool) {
	base, err := n.enter(name)
	return err == nil && setTimeAt(n.fd, base, t)
}

// statAt returns nil if nothing has the name. An empty one stands for dir itself.
func statAt(dir int, name, base string) (_ fs.FileInfo, ok bool) {
	var stat unix.Stat_t
	if err := unix.Fstatat(dir, name, &stat, unix.AT_SYMLINK_NOFOLLOW|unix.AT_EMPTY_PATH); err != nil {
		return nil, name != "" && errors.Is(err, unix.ENOENT)
	}
	kind := stat.Mode & unix.S_IFMT
	flag := func(set bool, mode fs.FileMode) fs.FileMode {
		if set {
			return mode
		}
		return 0
	}
	mode := fs.FileMode(stat.Mode).Perm() | flag(kind == unix.S_IFDIR, fs.ModeDir) | flag(kind == unix.S_IFLNK, fs.ModeSymlink) |
		flag(stat.Mode&unix.S_ISUID != 0, fs.ModeSetuid) | flag(stat.Mode&unix.S_ISGID != 0, fs.ModeSetgid) | flag(stat.Mode&unix.S_ISVTX != 0, fs.ModeSticky)
	return &statInfo{base, stat.Size, mode, stat.Mtim}, kind == unix.S_IFREG || kind == unix.S_IFDIR || kind == unix.S_IFLNK
}

// statInfo is the fs.FileInfo of a file, a folder or a link. os.SameFile does not know it.
type statInfo struct {
	name    string
	size    int64
	mode    fs.FileMode
	modTime unix.Timespec
}

func (s *statInfo) Name() string       { return s.name }
func (s *statInfo) Size() int64        { return s.size }
func (s *statInfo) Mode() fs.FileMode  { return s.mode }
func (s *statInfo) ModTime() time.Time { return time.Unix(s.modTime.Unix()) }
func (s *statInfo) IsDir() bool        { return s.mode.IsDir() }
func (s *statInfo) Sys() any           { return nil }
