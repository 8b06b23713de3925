//go:build !linux

package mcast

import (
	"net"
	"net/netip"
	"syscall"
)

const (
	loopbackCarriesIPv6Multicast = true

	readBufferSetting = "kern.ipc.maxsockbuf"
)

func newBatchWriter(conn *net.UDPConn, dest netip.AddrPort, _ *net.Interface, _ SenderConfig) (writer, error) {
	return plainWriter{conn, dest}, nil
}

func newBatchReader(conn *net.UDPConn, _ int, _, _ bool) (reader, error) {
	return plainReader{conn}, nil
}

// growReadBuffer asks for a receive buffer and returns the size granted. These
// systems refuse a size over their limit, where Linux would trim it.
func growReadBuffer(conn *net.UDPConn, size int) int {
	for size > 0 && conn.SetReadBuffer(size) != nil {
		size = size * 3 / 4
	}
	return size
}

// kernelCounts gives 0: these systems keep no counts for a socket.
func kernelCounts(syscall.Conn) (drops, waiting uint64) { return 0, 0 }

// stampArrivals has nothing to do: the plain reader notes the time itself.
func stampArrivals(syscall.Conn) {}

func onlyOwnGroups(int, netip.Addr) {}

func joinHint(error) string { return "" }

// These systems choose the interface by the source address.
const canPin = false

func pin(int, netip.Addr, *net.Interface) error { return nil }

func checkNextHop(netip.Addr, *net.Interface) error { return nil }

// readControl is empty: these systems are asked for no control messages.
type readControl struct{}

func (*readControl) bytes() []byte { return nil }

func (*readControl) apply(int, *Datagrams) {}
