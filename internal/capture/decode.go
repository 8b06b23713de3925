package capture

import (
	"encoding/binary"
	"errors"

	"github.com/gopacket/gopacket/layers"

	"example.com/flutecast/internal/ippacket"
)

const (
	etherIPv4 = 0x0800
	etherIPv6 = 0x86dd
)

var errUnknownLink = errors.New("the link type is not supported")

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
func stripLink(link layers.LinkType, frame []byte) ([]byte, error) {
	header, known := linkHeaders[link]
	switch {
	case !known:
		return nil, errUnknownLink
	case len(frame) < header.length:
		return nil, ippacket.ErrShort
	case header.etherType < 0:
		return frame[header.length:], nil
	}
	etherType, rest := word(frame, header.etherType), frame[header.length:]
	for etherType == 0x8100 || etherType == 0x88a8 || etherType == 0x9100 { // VLAN tags
		if len(rest) < 4 {
			return nil, ippacket.ErrShort
		}
		etherType, rest = word(rest, 2), rest[4:]
	}
	if etherType != etherIPv4 && etherType != etherIPv6 {
		return nil, ippacket.ErrUnrelated
	}
	return rest, nil
}
