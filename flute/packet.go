package flute

import (
	"encoding/binary"
	"errors"
	"time"

	"example.com/flutecast/fec"
)

// Packet is an ALC packet (RFC 5775 section 4.1).
//
//	|V=1| C |PSI|S| O |H|T|R|A|B|  HDR_LEN  | codepoint |
//	| CCI: 32(C+1) | TSI: 32S+16H | TOI: 32O+16H |
//	| SCT if T | ERT if R | extensions | FEC payload ID | symbols |
type Packet struct {
	TSI          uint64         // of up to 48 bits
	TOI, TOIHigh uint64         // the low 64 and the high 48 bits
	Codepoint    fec.EncodingID // in FLUTE, the FEC scheme
	CloseSession bool           // the A flag
	CloseObject  bool           // the B flag

	Version  uint8  // FLUTE version from EXT_FDT; 0 without that extension
	Instance uint32 // FDT instance ID from EXT_FDT
	CENC     uint8  // algorithm from EXT_CENC: 0 none, 1 zlib, 2 deflate, 3 gzip
	SCT      uint32 // sender's time from EXT_TIME, in NTP seconds; 0 if absent
	FTI      []byte // EXT_FTI after HET and HEL

	Payload []byte // FEC payload ID and symbols; may be empty
}

const (
	extTime = 2
	extFTI  = 64
	extFDT  = 192
	extCENC = 193

	flagSPI = 0x02 // in the first byte

	flagS = 0x80
	flagH = 0x10
	flagT = 0x08
	flagR = 0x04
	flagA = 0x02
	flagB = 0x01

	timeHasSCT = 0x80

	maxTSI       = 1<<48 - 1
	instanceMask = 1<<20 - 1
)

var (
	errShortHeader = errors.New("flute: packet ends inside its LCT header")
	errVersion     = errors.New("flute: not LCT version 1")
	errNoTSI       = errors.New("flute: LCT header has no TSI")
	errExtension   = errors.New("flute: header extension has an impossible length")
	errFLUTE       = errors.New("flute: EXT_FDT names an unknown FLUTE version")
)

// Parse reads a datagram into p. FTI and Payload point into b.
func (p *Packet) Parse(b []byte) error {
	if len(b) < 4 {
		return errShortHeader
	}
	if b[0]>>4 != 1 {
		return errVersion
	}
	flags, end := b[1], 4*int(b[2])
	half := int(flags&flagH) >> 3
	tsiAt := 8 + int(b[0]&0x0C)
	toiAt := tsiAt + int(flags&flagS)>>5 + half
	extAt := toiAt + int(flags&0x60)>>3 + half
	if end < extAt || end > len(b) {
		return errShortHeader
	}
	if toiAt == tsiAt {
		return errNoTSI
	}
	low := max(toiAt, extAt-8)
	*p = Packet{
		TSI:          uintBE(b[tsiAt:toiAt]),
		TOI:          uintBE(b[low:extAt]),
		TOIHigh:      uintBE(b[toiAt:low]),
		Codepoint:    fec.EncodingID(b[3]),
		CloseSession: flags&flagA != 0,
		CloseObject:  flags&flagB != 0,
		Payload:      b[end:],
	}
	if extAt == end {
		return nil
	}
	// RFC 3451 puts a word here for each of T and R; RFC 5651 senders clear both.
	extAt += int(flags&flagT)>>1 + int(flags&flagR)
	if extAt > end {
		return errShortHeader
	}
	return p.parseExtensions(b[extAt:end])
}

func (p *Packet) parseExtensions(b []byte) error {
	for len(b) > 0 {
		size := 4
		if b[0] < 128 {
			size = 4 * int(b[1])
		}
		if size == 0 || size > len(b) {
			return errExtension
		}
		switch b[0] {
		case extFDT:
			p.Version = b[1] >> 4
			p.Instance = binary.BigEndian.Uint32(b) & instanceMask
			if p.Version != 1 && p.Version != 2 {
				return errFLUTE
			}
		case extCENC:
			p.CENC = b[1]
		case extFTI:
			p.FTI = b[2:size]
		case extTime:
			if b[2]&timeHasSCT != 0 && size >= 8 {
				p.SCT = binary.BigEndian.Uint32(b[4:])
			}
		}
		b = b[size:]
	}
	return nil
}

// Append appends the packet with the narrowest fields that hold its TSI and
// TOI. The TSI must fit 48 bits, and FTI must end on a word.
func (p *Packet) Append(b []byte) []byte {
	start := len(b)
	tsiLen, toiLen := p.widths()
	flags := byte(tsiLen/4)<<7 | byte(toiLen/4)<<5 | byte(tsiLen%4)<<3
	if p.CloseSession {
		flags |= flagA
	}
	if p.CloseObject {
		flags |= flagB
	}
	b = append(b, 0x10, flags, 0, byte(p.Codepoint), 0, 0, 0, 0)
	b = appendUintBE(b, p.TSI, tsiLen)
	b = appendUintBE(b, p.TOIHigh, max(0, toiLen-8))
	b = appendUintBE(b, p.TOI, min(8, toiLen))
	if p.Version != 0 {
		b = binary.BigEndian.AppendUint32(b, extFDT<<24|uint32(p.Version)<<20|p.Instance&instanceMask)
	}
	if p.CENC != 0 {
		b = append(b, extCENC, p.CENC, 0, 0)
	}
	if p.SCT != 0 {
		b = binary.BigEndian.AppendUint32(append(b, extTime, 2, timeHasSCT, 0), p.SCT)
	}
	if len(p.FTI) > 0 {
		b = append(append(b, extFTI, byte((len(p.FTI)+2)/4)), p.FTI...)
	}
	b[start+2] = byte((len(b) - start) / 4)
	return append(b, p.Payload...)
}

// widths returns the bytes for TSI and TOI. They share the half-word flag.
func (p *Packet) widths() (tsi, toi int) {
	switch {
	case p.CloseSession && p.TOIHigh|p.TOI == 0 && p.Version == 0 && p.TSI < 1<<32: // it only closes (RFC 3926 section 3.1)
		return 4, 0
	case p.TOIHigh == 0 && p.TSI|p.TOI < 1<<16:
		return 2, 2
	case p.TOIHigh == 0 && p.TSI|p.TOI < 1<<32:
		return 4, 4
	case p.TOIHigh == 0 && p.TOI < 1<<48:
		return 6, 6
	case p.TOIHigh < 1<<16:
		return 6, 10
	}
	return 6, 14
}

func uintBE(b []byte) (v uint64) {
	for _, c := range b {
		v = v<<8 | uint64(c)
	}
	return v
}

func appendUintBE(b []byte, v uint64, size int) []byte {
	for i := size - 1; i >= 0; i-- {
		b = append(b, byte(v>>(8*i)))
	}
	return b
}

const ntpEpochOffset = 2208988800

func toNTP(t time.Time) uint32 { return uint32(t.Unix() + ntpEpochOffset) }

// fromNTP takes the era closest to now (RFC 6726 section 3.3).
func fromNTP(seconds uint32, now time.Time) time.Time {
	return time.Unix(now.Unix()+int64(int32(seconds-toNTP(now))), 0)
}
