package folder

import (
	"os"
	"path"
	"path/filepath"
	"time"
)

const keepsLinkTimes = false

// symlink makes temp, in the work folder, a link that will be given that name. A link to a folder is a
// kind of its own here, which package os makes only if it finds the folder from where the link is made.
func (f *Folder) symlink(target, name, temp string) error {
	if info, err := f.root.Stat(path.Join(path.Dir(name), filepath.ToSlash(target))); err != nil || !info.IsDir() {
		return f.Work.Symlink(target, temp)
	}
	beside := path.Join(path.Dir(name), Hidden+tempSuffix)
	_ = f.root.Remove(beside) // Symlink tells if one is left
	if err := f.root.Symlink(target, beside); err != nil {
		return err
	}
	defer f.root.Remove(beside) //nolint:errcheck // it is gone unless the rename fails
	return f.root.Rename(beside, workDir+"/"+temp)
}

// setLinkTime leaves a link the time at which it was made.
func setLinkTime(*os.Root, string, time.Time) error { return nil }
