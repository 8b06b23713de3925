package diameter

import (
	"encoding/binary"

	"github.com/fiorix/go-diameter/v4/diam/avp"
)

// The framing of sections 3 and 4.1. go-diameter's own lies in a package that parses
// all of its dictionaries whenever a program starts, which would double the time that
// any command takes to start. So only the tests use that package, to check this file.

const headerLength = 20

// Command flags.
const (
	flagRequest       = 0x80
	flagProxiable     = 0x40
	flagError         = 0x20
	flagRetransmitted = 0x10
)

var be = binary.BigEndian

// header is a message's, without its version and length.
type header struct {
	flags                                    uint8
	command, application, hopByHop, endToEnd uint32
}

func decodeHeader(b []byte) (h header, version uint8, length int) {
	return header{b[4], be.Uint32(b[4:]) & 0xffffff, be.Uint32(b[8:]), be.Uint32(b[12:]), be.Uint32(b[16:])}, b[0], int(be.Uint32(b) & 0xffffff)
}

func encode(h header, avps []AVP) []byte {
	b := appendAVPs(make([]byte, headerLength, 512), avps)
	for i, word := range [...]uint32{1<<24 | uint32(len(b)), uint32(h.flags)<<24 | h.command, h.application, h.hopByHop, h.endToEnd} {
		be.PutUint32(b[4*i:], word)
	}
	return b
}

// AVP is an attribute with its encoded value.
type AVP struct {
	Attribute
	Value []byte
}

func appendAVPs(b []byte, avps []AVP) []byte {
	for _, v := range avps {
		flags, length := uint32(0), 8+len(v.Value)
		if !v.Optional {
			flags |= avp.Mbit
		}
		if v.Vendor != 0 {
			flags, length = flags|avp.Vbit, length+4
		}
		if b = be.AppendUint32(be.AppendUint32(b, v.Code), flags<<24|uint32(length)); v.Vendor != 0 {
			b = be.AppendUint32(b, v.Vendor)
		}
		b = append(append(b, v.Value...), make([]byte, -length&3)...)
	}
	return b
}

// decodeAVPs stops at an AVP whose length is wrong, and returns that without a value.
func decodeAVPs(b []byte) (avps []AVP, broken *AVP) {
	for len(b) > 0 {
		var head [12]byte
		copy(head[:], b)
		v := AVP{Attribute: Attribute{Code: be.Uint32(head[:]), Optional: head[4]&avp.Mbit == 0}}
		start, length := 8, int(be.Uint32(head[4:])&0xffffff)
		if head[4]&avp.Vbit != 0 {
			v.Vendor, start = be.Uint32(head[8:]), 12
		}
		if length < start || length > len(b) {
			return avps, &v
		}
		v.Value = b[start:length]
		avps, b = append(avps, v), b[min(length+(-length&3), len(b)):]
	}
	return avps, nil
}
