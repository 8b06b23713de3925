package capture

import (
	"encoding/binary"
	"net/netip"
)

// sum adds b up for the Internet checksum (RFC 1071), two words at a time.
func sum(b []byte) (total uint64) {
	for ; len(b) >= 4; b = b[4:] {
		total += uint64(binary.BigEndian.Uint32(b))
	}
	var tail [4]byte
	copy(tail[:], b)
	return total + uint64(binary.BigEndian.Uint32(tail[:]))
}

func fold(total uint64) uint16 {
	for total > 0xffff {
		total = total>>16 + total&0xffff
	}
	return uint16(total)
}

// udpChecksum covers a UDP header and its payload. It is 0 if the header
// already holds the right checksum.
func udpChecksum(source, dest netip.Addr, udp []byte) uint16 {
	var addrs [32]byte
	return ^fold(sum(appendAddr(appendAddr(addrs[:0], source), dest)) + protoUDP + uint64(len(udp)) + sum(udp))
}
