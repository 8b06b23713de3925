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

func (direct) close()                           {}
func (direct) lstat(string) (fs.FileInfo, bool) { return nil, false }
func (direct) rename(_, _ string) bool          { return false }
func (direct) setTime(string, time.Time) bool   { return false }
