//go:build !linux

package testenv

import (
	"syscall"
	"testing"
)

func unprivileged(t testing.TB, _ string) *syscall.SysProcAttr {
	t.Skip("a throw-away PostgreSQL needs Linux")
	return nil
}
