package capture

import (
	"encoding/binary"
	"net/netip"

	"github.com/gopacket/gopacket/layers"
)

const (
	etherIPv4 = 0x0800
	etherIPv6 = 0x86dd

	protoUDP      = 17
	protoFragment = 44

	ipv4Header = 20
	ipv6Header = 40
	udpHeader  = 8
)

// An outcome is how far decoding a layer came.
type outcome int

const (
	decoded outcome = iota
	unrelated
	short // the frame ends before its headers say
	malformed
	unknownLink
)

func word(b []byte, at int) uint16 { return binary.BigEndian.Uint16(b[at:]) }

// linkHeaders gives each link type's header length and the place of its
// EtherType. Where there is none, the IP version tells what follows.
var linkHeaders = map[layers.LinkType]struct{ length, etherType int }{
	layers.LinkTypeEthernet:  {14, 12},
	layers.LinkTypeLinuxSLL:  {16, 14},
	layers.LinkTypeLinuxSLL2: {20, 0},
	layers.LinkTypeNull:      {4, -1},
	layers.LinkTypeLoop:      {4, -1},
	layers.LinkTypeRaw:       {0, -1},
	layers.LinkTypeIPv4:      {0, -1},
	layers.LinkTypeIPv6:      {0, -1},
	12:                       {0, -1}, // DLT_RAW, which some programs write unmapped
	14:                       {0, -1}, // the same on OpenBSD
}

// stripLink returns the IP packet in a frame.
func stripLink(link layers.LinkType, frame []byte) ([]byte, outcome) {
	header, known := linkHeaders[link]
	switch {
	case !known:
		return nil, unknownLink
	case len(frame) < header.length:
		return nil, short
	case header.etherType < 0:
		return frame[header.length:], decoded
	}
	etherType, rest := word(frame, header.etherType), frame[header.length:]
	for etherType == 0x8100 || etherType == 0x88a8 || etherType == 0x9100 { // VLAN tags
		if len(rest) < 4 {
			return nil, short
		}
		etherType, rest = word(rest, 2), rest[4:]
	}
	if etherType != etherIPv4 && etherType != etherIPv6 {
		return nil, unrelated
	}
	return rest, decoded
}

// datagramID is what the fragments of one datagram share.
type datagramID struct {
	source, dest netip.Addr
	id           uint32
}

// A packet is an IP packet with a UDP datagram, or a fragment of one.
type packet struct {
	datagramID

	offset  int
	more    bool
	payload []byte
}

func parseIP(b []byte) (packet, outcome) {
	switch {
	case len(b) < ipv4Header:
		return packet{}, short
	case b[0]>>4 == 4:
		return parseIPv4(b)
	case b[0]>>4 == 6:
		return parseIPv6(b)
	}
	return packet{}, unrelated
}

func parseIPv4(b []byte) (p packet, result outcome) {
	header, total := int(b[0]&0x0f)*4, int(word(b, 2))
	if total == 0 { // left for the card to fill in
		total = len(b)
	}
	switch {
	case b[9] != protoUDP:
		return p, unrelated
	case header < ipv4Header || total < header:
		return p, malformed
	case total > len(b):
		return p, short
	}
	p.datagramID = datagramID{netip.AddrFrom4([4]byte(b[12:])), netip.AddrFrom4([4]byte(b[16:])), uint32(word(b, 4))}
	p.offset, p.more, p.payload = int(word(b, 6)&0x1fff)*8, b[6]&0x20 != 0, b[header:total]
	return p, decoded
}

func parseIPv6(b []byte) (p packet, result outcome) {
	if len(b) < ipv6Header {
		return p, short
	}
	p.source, p.dest = netip.AddrFrom16([16]byte(b[8:])), netip.AddrFrom16([16]byte(b[24:]))
	total := ipv6Header + int(word(b, 4))
	next, at := b[6], ipv6Header
	for next != protoUDP {
		// Hop-by-hop, routing and destination options may come first.
		if p.more || p.offset > 0 || (next != 0 && next != 43 && next != 60 && next != protoFragment) {
			return p, unrelated
		}
		if len(b) < at+8 {
			return p, short
		}
		length := 8 + int(b[at+1])*8
		if next == protoFragment {
			length = 8
			p.offset, p.more, p.id = int(word(b, at+2)&^7), b[at+3]&1 != 0, binary.BigEndian.Uint32(b[at+4:])
		}
		next, at = b[at], at+length
	}
	switch {
	case total < at:
		return p, malformed
	case total > len(b):
		return p, short
	}
	p.payload = b[at:total]
	return p, decoded
}

// trimUDP returns the UDP header and payload, without what may follow them.
func trimUDP(b []byte) ([]byte, outcome) {
	if len(b) < udpHeader {
		return nil, short
	}
	switch length := int(word(b, 4)); {
	case length < udpHeader:
		return nil, malformed
	case length > len(b):
		return nil, short
	default:
		return b[:length], decoded
	}
}
