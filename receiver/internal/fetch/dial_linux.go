package fetch

import (
	"cmp"
	"syscall"
)

const canBindToDevice = true

func bindToDevice(name string) func(_, _ string, c syscall.RawConn) error {
	return func(_, _ string, c syscall.RawConn) error {
		var err error
		outer := c.Control(func(fd uintptr) { err = syscall.BindToDevice(int(fd), name) })
		return cmp.Or(outer, err)
	}
}
