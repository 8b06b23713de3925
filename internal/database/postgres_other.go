//go:build !linux

package database

import "syscall"

func boundRetransmission(string, string, syscall.RawConn) error { return nil }
