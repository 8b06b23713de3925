package capture

import "example.com/flutecast/internal/ippacket"

// unwrap returns the IP packet that a tunnel has put at the start of b, and what
// follows it. The contents decide, as tunnels use any port. An LCT header looks like neither kind.
func unwrap(b []byte) (packet, rest []byte) {
	if packet, rest = unwrapGTP(b); packet != nil {
		return packet, rest
	}
	if dest, length, err := ippacket.Peek(b); err == nil && dest.IsMulticast() {
		return b[:length], b[length:]
	}
	return nil, nil
}

// unwrapGTP reads a G-PDU (TS 29.281 5.1).
func unwrapGTP(b []byte) (packet, rest []byte) {
	const (
		header, version1, gPDU = 8, 0x30, 0xff
		optional, extension    = 0x07, 0x04 // any of three flags adds four octets
	)
	if len(b) < header || b[0]&0xf0 != version1 || b[1] != gPDU || header+int(word(b, 2)) > len(b) {
		return nil, nil
	}
	end, at := header+int(word(b, 2)), header
	if b[0]&optional != 0 {
		at += 4
	}
	// Each extension header starts with its length in words, and ends with the type of the next.
	for b[0]&extension != 0 && at < end && b[at-1] != 0 {
		if b[at] == 0 {
			return nil, nil
		}
		at += 4 * int(b[at])
	}
	if at >= end {
		return nil, nil
	}
	return b[at:end], b[end:]
}
