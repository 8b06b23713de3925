//go:build !linux

package folder

import (
	"io/fs"
	"os"
	"time"
)

// direct leaves all work to os.Root.
type direct struct{}

func openDirect(_, _ *os.Root) direct { return direct{} }

func (direct) close()                                       {}
func (direct) lstat(string) (fs.FileInfo, bool)             { return nil, false }
func (direct) statTemp(string) (fs.FileInfo, bool)          { return nil, false }
func (direct) writeTemp(string, []byte) (fs.FileInfo, bool) { return nil, false }
func (direct) setTempTime(string, time.Time) bool           { return false }
func (direct) setTempMode(string, fs.FileMode) bool         { return false }

type near struct{ direct }

func (*near) leave()                         {}
func (*near) rename(_, _ string) bool        { return false }
func (*near) mkdir(string, fs.FileMode) bool { return false }
func (*near) setTime(string, time.Time) bool { return false }
