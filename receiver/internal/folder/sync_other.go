//go:build !linux

package folder

import (
	"errors"
	"os"
)

func syncFileSystem(*os.Root) error { return errors.ErrUnsupported }
