package ippacket

import (
	"encoding/binary"
	"math/bits"
	"net/netip"
)

// sum adds b up for the Internet checksum (RFC 1071). Wide words give the same
// sum, and the other byte order gives it with its bytes swapped.
func sum(b []byte) uint64 {
	le := binary.LittleEndian
	var total, carry uint64
	for ; len(b) >= 32; b = b[32:] {
		total, carry = bits.Add64(total, le.Uint64(b), carry)
		total, carry = bits.Add64(total, le.Uint64(b[8:]), carry)
		total, carry = bits.Add64(total, le.Uint64(b[16:]), carry)
		total, carry = bits.Add64(total, le.Uint64(b[24:]), carry)
	}
	var tail [32]byte
	copy(tail[:], b)
	for at := 0; at < len(b); at += 8 {
		total, carry = bits.Add64(total, le.Uint64(tail[at:]), carry)
	}
	return uint64(bits.ReverseBytes16(fold(total>>32 + total&0xffffffff + carry)))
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

func appendAddr(b []byte, addr netip.Addr) []byte {
	a := addr.As16()
	return append(b, a[16-addr.BitLen()/8:]...)
}
