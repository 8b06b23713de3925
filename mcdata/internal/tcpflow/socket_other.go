//go:build !linux

package tcpflow

import (
	"net"
	"time"
)

func measure(*net.TCPConn) (sample, bool) { return sample{}, false }
func limit(*net.TCPConn, int)             {}
func lift(*net.TCPConn)                   {}
func watch(*net.TCPConn, time.Duration)   {}
