package mcast

import (
	"errors"

	"golang.org/x/sys/windows"
)

// Winsock has numbers of its own, which match none of package syscall's.

func queueFull(err error) bool { return errors.Is(err, windows.WSAENOBUFS) }

func addressGone(err error) bool { return errors.Is(err, windows.WSAEADDRNOTAVAIL) }
