package msrp

import (
	"bytes"
	"cmp"
	"errors"
	"net"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// minSegment is the least that a TCP segment must be able to carry.
const minSegment = 536

// writeFrame starts each frame in a new TCP segment, and keeps its end-line in
// one piece. Peers do not care, but Wireshark finds only frames that start a
// segment, and calls one malformed if a segment ends inside its end-line.
func writeFrame(conn net.Conn, frame []byte) error {
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		_, err := conn.Write(frame)
		return err
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return err
	}
	if len(frame) > minSegment {
		endLine := bytes.LastIndex(frame, []byte(endLineStart))
		if err := writeRecord(raw, frame[:endLine]); err != nil {
			return err
		}
		frame = frame[endLine:]
	}
	return writeRecord(raw, frame)
}

// writeRecord uses MSG_EOR, after which TCP appends nothing to the same segment.
func writeRecord(raw syscall.RawConn, b []byte) error {
	var failure error
	err := raw.Write(func(fd uintptr) (done bool) {
		for len(b) > 0 && failure == nil {
			switch n, err := unix.SendmsgN(int(fd), b, nil, nil, unix.MSG_EOR|unix.MSG_NOSIGNAL); { //nolint:gosec // a descriptor
			case err == nil:
				b = b[n:]
			case errors.Is(err, unix.EAGAIN):
				return false
			case !errors.Is(err, unix.EINTR):
				failure = os.NewSyscallError("sendmsg", err)
			}
		}
		return true
	})
	return cmp.Or(err, failure)
}
