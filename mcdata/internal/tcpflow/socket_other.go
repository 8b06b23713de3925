//go:build !linux

package tcpflow

import (
	"net"
	"time"
)

func measure(*net.TCPConn) (sample, bool)     { return sample{}, false }
func unacknowledged(*net.TCPConn) (int, bool) { return 0, false }
func watch(*net.TCPConn, time.Duration)       {}
