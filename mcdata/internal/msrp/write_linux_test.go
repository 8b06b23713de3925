package msrp

import (
	"io"
	"net"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestFramesAndEndLinesStartTheirOwnSegments(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	socket, err := net.Listen("tcp", "127.0.0.1:0")
	must(err)
	defer socket.Close()
	conn, err := net.Dial("tcp", socket.Addr().String())
	must(err)
	defer conn.Close()
	peer, err := socket.Accept()
	must(err)
	defer peer.Close()
	raw, err := conn.(*net.TCPConn).SyscallConn()
	must(err)
	cork := func(on int) {
		must(raw.Control(func(fd uintptr) { must(unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_CORK, on)) }))
	}

	cork(1) // as under load, when frames queue up
	short, long := sampleFrame("x"), sampleFrame(strings.Repeat("x", 600))
	for _, f := range [][]byte{short, long, short} {
		must(writeFrame(conn, f))
	}
	cork(0)
	_, err = io.ReadFull(peer, make([]byte, 2*len(short)+len(long)))
	must(err)
	must(raw.Control(func(fd uintptr) {
		info, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO)
		must(err)
		if got := info.Data_segs_out - info.Total_retrans; got != 4 {
			t.Errorf("%d segments, want 4", got)
		}
	}))
}
