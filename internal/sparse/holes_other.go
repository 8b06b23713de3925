//go:build !linux

package sparse

import (
	"errors"
	"io/fs"
	"os"
)

func hasHoles(fs.FileInfo) bool { return false }

func isHole(*os.File, int64, int64) bool { return false }

func punch(*os.File, int64, int64) error { return errors.ErrUnsupported }
