package capture

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
)

const (
	fluteTable = "FLUTE"
	route      = "ROUTE (RFC 9223), as in ATSC 3.0 and DVB-MABR"
)

// Protocols that are known by their destination port alone.
var protocolPorts = map[uint16]string{
	53: "DNS", 67: "DHCP", 68: "DHCP", 123: "NTP", 319: "PTP", 320: "PTP", 1044: "UFTP", 1900: "SSDP",
	2152: "GTP-U signalling", 4937: "ATSC 3.0 low-level signalling", 5353: "mDNS",
}

// protocolOf guesses from a datagram's first bytes. It returns "" for FLUTE's data packets too.
func protocolOf(b []byte, port uint16) string {
	const tsPacket, tsSync = 188, 0x47
	switch {
	case len(b) < 12:
	case b[0] == 0x12 && b[1]&0xFC == 0xA0: // LCT with the source packet indicator, and 32-bit TSI and TOI
		if !hasFDTExtension(b) {
			return route
		}
		return fluteTable
	case b[0]>>4 == 1 && hasFDTExtension(b):
		return fluteTable
	case b[0] >= 0x11 && b[0] <= 0x16 && b[1] >= 4 && b[1] < 0x10: // version, type, and a header length where LCT has no TSI
		return "NORM (RFC 5740)"
	case b[0] == tsSync && len(b)%tsPacket == 0:
		return "an MPEG-2 transport stream"
	case b[0]>>6 == 2 && protocolPorts[port] == "":
		return "RTP"
	}
	return protocolPorts[port]
}

// hasFDTExtension looks for EXT_FDT in an LCT header (RFC 5651 section 5).
func hasFDTExtension(b []byte) bool {
	const extFDT = 192
	flags, end := int(b[1]), min(4*int(b[2]), len(b))
	at := 8 + int(b[0]&0x0C) + 4*(flags>>7+flags>>5&3+flags>>4&1+flags>>3&1+flags>>2&1)
	for at+4 <= end && b[at] != extFDT {
		if b[at] < 128 {
			at += 4 * max(int(b[at+1]), 1)
		} else {
			at += 4
		}
	}
	return at+4 <= end
}

// foreign names what the datagrams so far are, if that may be why they gave no
// file: ROUTE always, and anything else only where no FLUTE was seen. Otherwise it is "".
func (c *Reader) foreign() string {
	var found []string
	for _, name := range slices.SortedFunc(maps.Keys(c.protocols), func(a, b string) int {
		return cmp.Or(cmp.Compare(c.protocols[b], c.protocols[a]), cmp.Compare(a, b))
	}) {
		// A quarter of all random datagrams pass for RTP.
		n := c.protocols[name]
		if name == route || c.protocols[fluteTable] == 0 && (name != "RTP" || 2*n > c.stats.Datagrams) {
			found = append(found, fmt.Sprintf("%d look like %s", n, name))
		}
	}
	if len(found) == 0 {
		return ""
	}
	return fmt.Sprintf("of %d datagrams, %s; Flutecast reads only FLUTE", c.stats.Datagrams, strings.Join(found, "; "))
}

func (c *Reader) count(d Datagram) {
	if name := protocolOf(d.Data, d.Dest.Port()); name != "" {
		if c.protocols == nil {
			c.protocols = map[string]int64{}
		}
		c.protocols[name]++
	}
}

// Warnings puts into words whatever may have cost datagrams or files so far.
func (c *Reader) Warnings() []string {
	warnings := c.stats.Warnings()
	if foreign := c.foreign(); foreign != "" {
		warnings = append(warnings, foreign)
	}
	return warnings
}
