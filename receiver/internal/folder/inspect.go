package folder

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"time"
)

// maxObstacles bounds the files of a folder that may give way to one file.
const maxObstacles = 1 << 16

// Standing is what lies at a path.
type Standing struct {
	Exists  bool
	Regular bool
	Size    int64
	Ours    bool    // this receiver wrote it, and nobody has changed it
	Version Version // of the content, if known
	// SignedAt is the time of the newest signed version ever published there, or among the Obstacles.
	SignedAt time.Time

	// Obstacles are files or links of ours that must go first: one where the path needs a
	// folder, or all that are in a Folder at the path.
	Obstacles []string
	Folder    bool

	stamp  uint64
	record record
}

// Holds reports whether the file is that version.
func (s Standing) Holds(v Version) bool { return v != Version{} && s.Version == v }

// Is reports whether the file has not changed since info was taken.
func (s Standing) Is(info fs.FileInfo) bool { return s.Regular && s.stamp == stampOf(info) }

// Alike reports whether two files have the same size and time, as one file under two names has.
func (s Standing) Alike(other Standing) bool {
	return s.Regular && other.Regular && s.stamp == other.stamp
}

// Received reports whether [Folder.Note] was last given this version and tag for the path, whatever lies there now.
func (s Standing) Received(v Version, tag Tag) bool {
	return v != Version{} && tag != 0 && s.record.version == v && s.record.tag() == tag
}

// ErrFolder means that a folder which cannot give way lies at a file's path.
var ErrFolder = errors.New("a folder has that name")

// CheckName says why no file may ever have a relative path with forward slashes.
func CheckName(name string) error {
	if !filepath.IsLocal(name) || runtime.GOOS == "windows" && strings.ContainsAny(name, `\:`) {
		return errors.New("this system has no such file name")
	}
	for element := range strings.SplitSeq(name, "/") {
		if strings.EqualFold(element, Hidden) {
			return fmt.Errorf("the name %s is reserved", Hidden)
		}
	}
	return nil
}

// Inspect tells what lies at a path, or why nothing may be put there now.
func (f *Folder) Inspect(name string) (Standing, error) { return f.inspect(name, f.walk) }

func (f *Folder) inspect(name string, walk func(string) (string, fs.FileInfo, error)) (s Standing, err error) {
	if err := CheckName(name); err != nil {
		return s, err
	}
	if s.record, err = f.ledger.get(keyOf(name)); err != nil {
		return s, err
	}
	s.signed(s.record)
	reached, info, err := walk(name)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return s, nil
	case err != nil:
		return s, err
	case reached != name:
		err = f.addObstacle(&s, reached, info, notAFolder(reached, info))
	case info.IsDir():
		err = f.addFolder(&s, name)
	default:
		s.Exists, s.Regular, s.Size, s.stamp, s.Ours = true, info.Mode().IsRegular(), info.Size(), stampOf(info), s.record.owns(info)
		if s.Regular && s.stamp == s.record.stamp {
			s.Version = s.record.version
		}
	}
	return s, err
}

func notAFolder(name string, info fs.FileInfo) error {
	if isLink(info) {
		return fmt.Errorf("%s is a symbolic link", name)
	}
	return fmt.Errorf("%s is not a folder", name)
}

// ForeignFolder reports whether a folder lies there, and nothing shows that it is ours.
func (s Standing) ForeignFolder() bool {
	return s.Folder && len(s.Obstacles) == 0 && s.record.version != folderVersion
}

func (s *Standing) signed(r record) {
	if at := time.Unix(0, r.signedAt); r.signedAt != 0 && at.After(s.SignedAt) {
		s.SignedAt = at
	}
}

// addObstacle returns refusal unless the file is ours.
func (f *Folder) addObstacle(s *Standing, name string, info fs.FileInfo, refusal error) error {
	r, err := f.ledger.get(keyOf(name))
	if err != nil {
		return err
	}
	if !r.owns(info) || len(s.Obstacles) == maxObstacles {
		return refusal
	}
	s.signed(r)
	s.Obstacles = append(s.Obstacles, name)
	return nil
}

func (f *Folder) addFolder(s *Standing, name string) error {
	s.Folder = true
	return f.below(name, func(path string, info fs.FileInfo) error {
		if info.IsDir() {
			return nil
		}
		return f.addObstacle(s, path, info, ErrFolder)
	})
}

// belowOpen visits what is in a folder, and then the folder itself. It follows no link.
func (f *Folder) belowOpen(name string, visit func(path string, info fs.FileInfo) error) error {
	info, err := f.root.Lstat(name)
	if err != nil {
		return err
	}
	if info.IsDir() {
		if f.letIn(name, info) {
			defer f.root.Chmod(name, info.Mode()) //nolint:errcheck // visit may have removed it
		}
		dir, err := f.root.Open(name)
		if err != nil {
			return err
		}
		names, err := dir.Readdirnames(-1)
		if err := errors.Join(err, dir.Close()); err != nil {
			return err
		}
		for _, child := range names {
			if err := f.belowOpen(name+"/"+child, visit); err != nil {
				return err
			}
		}
	}
	return visit(name, info)
}

// walkOpen is Lstat that stops at the first thing on the way that is no folder. The root
// keeps links from leading outside, but one could still lead into the hidden folder.
func (f *Folder) walkOpen(name string) (reached string, info fs.FileInfo, err error) {
	if info, ok := f.direct.lstat(name); ok && info == nil {
		return "", nil, fs.ErrNotExist
	} else if ok {
		return name, info, nil
	}
	for end := range len(name) {
		if name[end] != '/' {
			continue
		}
		switch info, err := f.root.Lstat(name[:end]); {
		case err != nil:
			return "", nil, err
		case !info.IsDir():
			return name[:end], info, nil
		case os.SameFile(info, f.hidden):
			return "", nil, fmt.Errorf("the folder %s is reserved", Hidden)
		}
	}
	info, err = f.root.Lstat(name)
	return name, info, err
}
