package ippacket

import (
	"encoding/binary"
	"errors"
	"net/netip"
)

// Why bytes could not be parsed.
var (
	ErrUnrelated = errors.New("not UDP in IP")
	ErrShort     = errors.New("the packet ends before its headers say")
	ErrMalformed = errors.New("the packet's headers are damaged")
)

func word(b []byte, at int) uint16 { return binary.BigEndian.Uint16(b[at:]) }

// Peek returns the destination and length of the packet, of any protocol, at the
// start of b. It is strict, for bytes that may be anything.
func Peek(b []byte) (dest netip.Addr, length int, err error) {
	switch {
	case len(b) >= ipv4Header && b[0]>>4 == 4:
		header := int(b[0]&0x0f) * 4
		dest, length = netip.AddrFrom4([4]byte(b[16:])), int(word(b, 2))
		if header < ipv4Header || header > min(length, len(b)) || fold(sum(b[:header])) != 0xffff {
			return dest, 0, ErrMalformed
		}
	case len(b) >= ipv6Header && b[0]>>4 == 6:
		if dest, length = netip.AddrFrom16([16]byte(b[24:])), ipv6Header+int(word(b, 4)); dest.Is4In6() {
			return dest, 0, ErrMalformed
		}
	default:
		return dest, 0, ErrUnrelated
	}
	if length > len(b) {
		return dest, 0, ErrShort
	}
	return dest, length, nil
}

// DatagramID is what the fragments of one datagram share.
type DatagramID struct {
	Source, Dest netip.Addr
	ID           uint32
}

// A Packet is an IP packet with a UDP datagram, or a fragment of one.
type Packet struct {
	DatagramID

	Offset  int
	More    bool
	Payload []byte
}

// Fragmented reports whether the packet has only a part of its datagram.
func (p Packet) Fragmented() bool { return p.More || p.Offset > 0 }

// Parse reads the packet at the start of b. It checks no checksum: a capture
// made on the sender has wrong ones whenever the card adds them.
func Parse(b []byte) (Packet, error) {
	switch {
	case len(b) < ipv4Header:
		return Packet{}, ErrShort
	case b[0]>>4 == 4:
		return parseIPv4(b)
	case b[0]>>4 == 6:
		return parseIPv6(b)
	}
	return Packet{}, ErrUnrelated
}

func parseIPv4(b []byte) (p Packet, err error) {
	header, total := int(b[0]&0x0f)*4, int(word(b, 2))
	if total == 0 { // left for the card to fill in
		total = len(b)
	}
	switch {
	case b[9] != protoUDP:
		return p, ErrUnrelated
	case header < ipv4Header || total < header:
		return p, ErrMalformed
	case total > len(b):
		return p, ErrShort
	}
	p.DatagramID = DatagramID{netip.AddrFrom4([4]byte(b[12:])), netip.AddrFrom4([4]byte(b[16:])), uint32(word(b, 4))}
	p.Offset, p.More, p.Payload = int(word(b, 6)&0x1fff)*8, b[6]&0x20 != 0, b[header:total]
	return p, nil
}

func parseIPv6(b []byte) (p Packet, err error) {
	if len(b) < ipv6Header {
		return p, ErrShort
	}
	p.Source, p.Dest = netip.AddrFrom16([16]byte(b[8:])), netip.AddrFrom16([16]byte(b[24:]))
	total := ipv6Header + int(word(b, 4))
	next, at := b[6], ipv6Header
	for next != protoUDP {
		// Hop-by-hop, routing and destination options may come first.
		if p.Fragmented() || (next != 0 && next != 43 && next != 60 && next != protoFragment) {
			return p, ErrUnrelated
		}
		if len(b) < at+8 {
			return p, ErrShort
		}
		length := 8 + int(b[at+1])*8
		if next == protoFragment {
			length = 8
			p.Offset, p.More, p.ID = int(word(b, at+2)&^7), b[at+3]&1 != 0, binary.BigEndian.Uint32(b[at+4:])
		}
		next, at = b[at], at+length
	}
	switch {
	case total < at:
		return p, ErrMalformed
	case total > len(b):
		return p, ErrShort
	}
	p.Payload = b[at:total]
	return p, nil
}

// UDP is a datagram.
type UDP struct {
	Source, Dest netip.AddrPort
	Data         []byte
	whole        []byte
}

// UDP reads the payload of a packet that is whole or has been reassembled.
func (p Packet) UDP() (UDP, error) {
	b := p.Payload
	if len(b) < udpHeader {
		return UDP{}, ErrShort
	}
	switch length := int(word(b, 4)); {
	case length < udpHeader:
		return UDP{}, ErrMalformed
	case length > len(b):
		return UDP{}, ErrShort
	default:
		return UDP{netip.AddrPortFrom(p.Source, word(b, 0)), netip.AddrPortFrom(p.Dest, word(b, 2)), b[udpHeader:length], b[:length]}, nil
	}
}

// Checks reports whether the datagram has its right checksum.
func (u UDP) Checks() bool { return udpChecksum(u.Source.Addr(), u.Dest.Addr(), u.whole) == 0 }

// Unchecked reports whether the sender gave no checksum, as IPv4 allows.
func (u UDP) Unchecked() bool { return u.Dest.Addr().Is4() && word(u.whole, 6) == 0 }
