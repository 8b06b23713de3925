package fec

import (
	"errors"
	"fmt"
)

// Code is a sender's choice of scheme.
type Code uint8

// The choices. CodeAuto decides for each file: Reed-Solomon, unless RaptorQ
// meets the expected loss with 5% fewer wire bytes. Under MBMS it takes the
// cheaper of No-Code and Raptor.
const (
	CodeAuto    Code = iota
	CodeNone         // NoCode
	CodeRS           // ReedSolomon
	CodeRS129        // SmallBlock
	CodeRaptor       // Raptor, and NoCode for a file of under 13 bytes
	CodeRaptorQ      // RaptorQ
)

var (
	codeNames   = []string{"auto", "none", "rs", "rs129", "raptor", "raptorq"}
	codeSchemes = [...]EncodingID{CodeNone: NoCode, CodeRS: ReedSolomon, CodeRS129: SmallBlock, CodeRaptor: Raptor, CodeRaptorQ: RaptorQ}
)

// String returns the name that ParseCode reads.
func (c Code) String() string { return nameOf(codeNames, int(c)) }

// ParseCode reads "auto", "none", "rs", "rs129", "raptor" or "raptorq", in any
// letter case.
func ParseCode(s string) (Code, error) {
	i, err := parseName("FEC code", codeNames, s)
	return Code(i), err
}

// DefaultSymbolLength is the largest multiple of 64 that fits in a 1500-byte
// MTU with the IPv6, UDP and ALC headers.
const DefaultSymbolLength = 1408

const (
	maxExpectLoss = 0.9
	maxRepair     = 10
	alignment     = 4 // RFC 5053 §4.2, RFC 6330 §4.3
)

// Policy says how a sender protects its files. The zero value sends no repair,
// in a code that can make some later.
type Policy struct {
	Code    Code    // the scheme, or CodeAuto
	Dialect Dialect // for Reed-Solomon; 0 means Rizzo
	// MBMS keeps to TS 26.346 §7.2: No-Code or Raptor, with sub-blocks under 256 KB.
	MBMS bool
	// SymbolLength is the longest symbol to use; 0 means DefaultSymbolLength.
	// No-Code and SmallBlock use it for every file, however short.
	SymbolLength int
	// ExpectLoss is the share of packets that a receiver loses, at most 0.9.
	ExpectLoss float64
	// Repair is the number of repair symbols for each source symbol, at most
	// 10. With FixedRepair it is used, even if 0, in place of ExpectLoss.
	Repair      float64
	FixedRepair bool
	// Interleave is the most blocks of a file to have on the air together, at
	// most 16, which 0 also means. Fewer cost less processor time, and withstand
	// only shorter bursts of loss.
	Interleave int
	// FastLink says that the link carries more than about 2 Gbit/s, so that
	// processor time counts for more than wire bytes. CodeAuto then keeps to
	// Reed-Solomon.
	FastLink bool
	// ShortBlocks keeps No-Code blocks to 255 symbols, as some receivers need in
	// order to ask for repair. Without it a file of up to 8 MiB is one block, as
	// some that never ask need.
	ShortBlocks bool
}

// Validate reports a value out of range, or two that conflict.
func (p Policy) Validate() error {
	raptor := p.Code == CodeRaptor || p.Code == CodeRaptorQ || p.MBMS && p.Code == CodeAuto
	switch {
	case p.Code > CodeRaptorQ:
		return fmt.Errorf("unknown FEC code %d", uint8(p.Code))
	case p.Dialect > RFC:
		return fmt.Errorf("unknown Reed-Solomon dialect %d", uint8(p.Dialect))
	case p.MBMS && p.Code != CodeAuto && p.Code != CodeNone && p.Code != CodeRaptor:
		return fmt.Errorf("MBMS allows only No-Code and Raptor (TS 26.346 §7.2.2), not %v", codeSchemes[p.Code])
	case p.SymbolLength < 0 || p.SymbolLength > maxSymbolLength:
		return fmt.Errorf("symbol length %d is not between 1 and %d", p.SymbolLength, maxSymbolLength)
	case raptor && p.SymbolLength != 0 && p.SymbolLength < alignment:
		return fmt.Errorf("symbol length %d is below the %d bytes that Raptor codes need", p.SymbolLength, alignment)
	case !(p.ExpectLoss >= 0 && p.ExpectLoss <= maxExpectLoss):
		return fmt.Errorf("expected loss %.4g%% is not between 0%% and %g%%", 100*p.ExpectLoss, 100*maxExpectLoss)
	case !(p.Repair >= 0 && p.Repair <= maxRepair):
		return fmt.Errorf("repair %.4g%% is not between 0%% and %d%%", 100*p.Repair, 100*maxRepair)
	case p.Interleave < 0 || p.Interleave > maxDepth:
		return fmt.Errorf("interleaving of %d blocks is not between 1 and %d", p.Interleave, maxDepth)
	case p.Code == CodeNone && p.FixedRepair && p.Repair > 0:
		return errors.New("the code none has no repair symbols: choose another code, or give the expected loss to have packets repeated")
	}
	return nil
}

// protects reports whether the first round carries anything but source symbols.
func (p Policy) protects() bool {
	if p.FixedRepair {
		return p.Repair > 0
	}
	return p.ExpectLoss > 0
}
