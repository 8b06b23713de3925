// Package ippacket builds and parses IP packets that hold UDP, for captures and tunnels.
package ippacket

import (
	"cmp"
	"encoding/binary"
	"net/netip"
)

const (
	protoUDP      = 17
	protoFragment = 44

	ipv4Header = 20
	ipv6Header = 40
	udpHeader  = 8
)

// Overhead returns the IP and UDP header bytes of a datagram to dest.
func Overhead(dest netip.Addr) int {
	if dest.Is4() {
		return ipv4Header + udpHeader
	}
	return ipv6Header + udpHeader
}

// Flow makes the packets from one socket to another. Both are of one IP version.
type Flow struct {
	Source, Dest netip.AddrPort
	TTL, DSCP    int
	id           uint16
}

// Append adds a packet with the payload to b.
func (f *Flow) Append(b, payload []byte) []byte {
	be := binary.BigEndian
	source, dest := f.Source.Addr(), f.Dest.Addr()
	length := uint16(udpHeader + len(payload))
	if dest.Is4() {
		ip := len(b)
		f.id++
		b = be.AppendUint16(append(b, 0x45, byte(f.DSCP<<2)), ipv4Header+length)
		b = append(be.AppendUint16(b, f.id), 0x40 /* don't fragment */, 0, byte(f.TTL), protoUDP, 0, 0)
		b = appendAddr(appendAddr(b, source), dest)
		be.PutUint16(b[ip+10:], ^fold(sum(b[ip:])))
	} else {
		b = be.AppendUint32(b, 6<<28|uint32(f.DSCP)<<22)
		b = append(be.AppendUint16(b, length), protoUDP, byte(f.TTL))
		b = appendAddr(appendAddr(b, source), dest)
	}
	udp := len(b)
	for _, field := range [...]uint16{f.Source.Port(), f.Dest.Port(), length, 0} {
		b = be.AppendUint16(b, field)
	}
	b = append(b, payload...)
	be.PutUint16(b[udp+6:], cmp.Or(udpChecksum(source, dest, b[udp:]), 0xffff)) // 0 would mean "none"
	return b
}
