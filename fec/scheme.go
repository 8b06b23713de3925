package fec

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"example.com/flutecast/fec/internal/raptor"
	"example.com/flutecast/fec/internal/rs"
)

// ErrUnsupported marks an FEC Encoding ID that this package does not implement.
var ErrUnsupported = errors.New("unsupported FEC scheme")

// EncodingID is an FEC Encoding ID (RFC 5052 §7).
type EncodingID uint8

// The supported schemes.
const (
	NoCode      EncodingID = 0   // Compact No-Code, RFC 5445 §3
	Raptor      EncodingID = 1   // RFC 5053
	ReedSolomon EncodingID = 5   // over GF(2^8), RFC 5510 §5
	RaptorQ     EncodingID = 6   // RFC 6330
	SmallBlock  EncodingID = 129 // instance 0: Reed-Solomon over GF(2^8), RFC 5510 §7
)

var schemeNames = map[EncodingID]string{
	NoCode:      "No-Code",
	Raptor:      "Raptor",
	2:           "Reed-Solomon over GF(2^m)",
	3:           "LDPC-Staircase",
	4:           "LDPC-Triangle",
	ReedSolomon: "Reed-Solomon",
	RaptorQ:     "RaptorQ",
	128:         "Small Block, Large Block and Expandable",
	SmallBlock:  "Small Block Systematic",
	130:         "Compact FEC",
}

// String names the scheme, supported or not.
func (id EncodingID) String() string {
	if name, ok := schemeNames[id]; ok {
		return name
	}
	return fmt.Sprintf("FEC scheme %d", uint8(id))
}

// limits are the bounds that a scheme's code and wire fields set.
type limits struct {
	blocks    int64
	k         int64
	esi       int
	subBlocks int
}

const (
	maxTransferLength = 1<<48 - 1
	maxSymbolLength   = 1<<16 - 1
	minRaptorK        = 4
)

// limits returns the zero value for an unsupported scheme.
func (id EncodingID) limits() limits {
	switch id {
	case NoCode:
		return limits{blocks: 1 << 16, k: 1 << 16, esi: 1<<16 - 1}
	case Raptor:
		return limits{blocks: 1<<16 - 1, k: 8192, esi: 1<<16 - 1, subBlocks: 1<<8 - 1}
	case ReedSolomon:
		return limits{blocks: 1 << 24, k: rs.MaxSymbols, esi: rs.MaxSymbols - 1}
	case RaptorQ:
		return limits{blocks: 1<<8 - 1, k: 56403, esi: 1<<24 - 1, subBlocks: 1<<16 - 1}
	case SmallBlock:
		return limits{blocks: 1 << 32, k: rs.MaxSymbols, esi: rs.MaxSymbols - 1}
	}
	return limits{}
}

func (id EncodingID) check() error {
	if id.limits() == (limits{}) {
		return fmt.Errorf("%w: %v (FEC Encoding ID %d)", ErrUnsupported, id, uint8(id))
	}
	return nil
}

// IsRaptor reports whether the scheme is Raptor or RaptorQ.
func (id EncodingID) IsRaptor() bool { return id == Raptor || id == RaptorQ }

// IsReedSolomon reports whether the scheme is ReedSolomon or SmallBlock, and so has a [Dialect].
func (id EncodingID) IsReedSolomon() bool { return id == ReedSolomon || id == SmallBlock }

func (id EncodingID) raptorScheme() raptor.Scheme {
	if id == Raptor {
		return raptor.RFC5053
	}
	return raptor.RFC6330
}

// Dialect is one of the incompatible Reed-Solomon codes that share FEC Encoding
// IDs 5 and 129. The zero value means "not known"; coders treat it as Rizzo.
type Dialect uint8

// The dialects differ only in the points at which symbols are evaluated.
const (
	Rizzo      Dialect = iota + 1 // 0, 1, 2, 4, ...: zfec, OpenFEC, NORM, MAD-FLUTE
	Sequential                    // 0, 1, 2, 3, ...: klauspost/reedsolomon, the crate flute
	RFC                           // 1, 2, 4, 8, ...: RFC 5510 §8.2.1 read literally
)

var dialectNames = []string{"unknown", "rizzo", "sequential", "rfc"}

// String returns the name that ParseDialect reads, or "unknown".
func (d Dialect) String() string { return nameOf(dialectNames, int(d)) }

// ParseDialect reads "rizzo", "sequential" or "rfc", in any letter case.
func ParseDialect(s string) (Dialect, error) {
	i, err := parseName("Reed-Solomon dialect", dialectNames[1:], s)
	if err != nil {
		return 0, err
	}
	return Dialect(i + 1), nil
}

func (d Dialect) points() *rs.Points {
	switch d {
	case Sequential:
		return rs.Sequential
	case RFC:
		return rs.RFC
	default:
		return rs.Rizzo
	}
}

func nameOf(names []string, i int) string {
	if i >= len(names) {
		return "unknown"
	}
	return names[i]
}

func parseName(what string, names []string, s string) (int, error) {
	i := slices.Index(names, strings.ToLower(strings.TrimSpace(s)))
	if i < 0 {
		return 0, fmt.Errorf("unknown %s %q: use one of %s", what, s, strings.Join(names, ", "))
	}
	return i, nil
}
