//go:build !linux

package fetch

import "syscall"

const canBindToDevice = false

func bindToDevice(string) func(_, _ string, c syscall.RawConn) error { return nil }
