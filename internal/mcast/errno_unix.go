//go:build !windows

package mcast

import (
	"errors"
	"syscall"
)

// queueFull matches a send that found no room, in the socket or in the interface's queue.
func queueFull(err error) bool {
	return errors.Is(err, syscall.ENOBUFS) || errors.Is(err, syscall.EAGAIN)
}

func addressGone(err error) bool { return errors.Is(err, syscall.EADDRNOTAVAIL) }
