//go:build !linux

package folder

import (
	"errors"
	"os"
)

func syncFileSystem(*os.Root) error { return errors.ErrUnsupported }

func writeBack(*os.File, int64, int64, bool) error { return errors.ErrUnsupported }
