//go:build !linux

package msrp

import "net"

func writeFrame(conn net.Conn, frame []byte) error {
	_, err := conn.Write(frame)
	return err
}
