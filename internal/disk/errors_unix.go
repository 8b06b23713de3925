//go:build !windows

package disk

import "syscall"

var (
	fullErrors  = []error{syscall.ENOSPC, syscall.EDQUOT}
	shortErrors = []error{syscall.EMFILE, syscall.ENFILE, syscall.ENOMEM, syscall.ENOBUFS}
)
