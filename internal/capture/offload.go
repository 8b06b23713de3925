package capture

import "bytes"

const (
	maxEthernetPayload = 1472
	// maxJoined is the most datagrams that Linux makes into one frame.
	maxJoined = 128
)

// joinedStride returns the length of the datagrams that offload has joined into
// b, or 0 if b is one datagram.
//
// A capture made on a host that uses GSO or GRO shows a whole group as a single
// frame, and does not record where to cut it. For LCT (RFC 5651) that can be
// found: the header of one session comes back at every multiple of the length.
func joinedStride(b []byte) int {
	if len(b) < 8 || b[0]>>4 != 1 {
		return 0
	}
	cci := 4 + 4*int(b[0]>>2&3)
	tsi := 4*int(b[1]>>7) + 2*int(b[1]>>4&1)
	end := 4 + cci + tsi
	if len(b) < 2*end {
		return 0
	}
	session := b[4:end]
	// A header of little but zeros turns up in files by chance, so it counts only
	// in a frame that is too long for the wire.
	if len(b) <= maxEthernetPayload && len(bytes.Trim(session, "\x00")) == 0 {
		return 0
	}
	startsPacket := func(p []byte) bool {
		const closeFlags = 3
		return len(p) >= end && p[0] == b[0] && p[1]|closeFlags == b[1]|closeFlags &&
			int(p[2])*4 >= end && int(p[2])*4 <= len(p) && bytes.Equal(p[4:end], session)
	}
	for stride := max(int(b[2])*4, end, len(b)/maxJoined); stride < len(b); stride++ {
		skip := bytes.IndexByte(b[stride:], b[0])
		if skip < 0 {
			break
		}
		stride += skip
		at := stride
		for at < len(b) && startsPacket(b[at:min(at+stride, len(b))]) {
			at += stride
		}
		if at >= len(b) {
			return stride
		}
	}
	return 0
}
