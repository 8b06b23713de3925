//go:build !linux

package fetch

import (
	"net"
	"syscall"
	"time"
)

const canBindToDevice = false

func bindToDevice(string) func(_, _ string, c syscall.RawConn) error { return nil }

func limitUnacknowledged(*net.TCPConn, time.Duration) {}
