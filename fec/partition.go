package fec

// Partition divides an object's source symbols among its blocks as evenly as
// possible, the longer blocks first (RFC 5052 §9.1). The zero value has no blocks.
type Partition struct {
	symbols, blocks int64
	short           int64 // symbols in a shorter block
	long            int64 // blocks that hold one symbol more
}

func partition(symbols, blocks int64) Partition {
	if blocks <= 0 {
		return Partition{}
	}
	return Partition{symbols: symbols, blocks: blocks, short: symbols / blocks, long: symbols % blocks}
}

// Blocks returns the number of source blocks.
func (p Partition) Blocks() int { return int(p.blocks) }

// Symbols returns the number of source symbols in the object.
func (p Partition) Symbols() int64 { return p.symbols }

// K returns the number of source symbols in a block, or 0 if there is no such block.
func (p Partition) K(sbn int) int {
	switch n := int64(sbn); {
	case n < 0 || n >= p.blocks:
		return 0
	case n < p.long:
		return int(p.short) + 1
	default:
		return int(p.short)
	}
}

// First returns the number of source symbols in the blocks before sbn, for
// 0 <= sbn <= Blocks.
func (p Partition) First(sbn int) int64 {
	return int64(sbn)*p.short + min(int64(sbn), p.long)
}

// Locate returns the block and ESI of the object's nth source symbol, counted
// from 0. Past the last symbol it returns Blocks and 0.
func (p Partition) Locate(symbol int64) (sbn, esi int) {
	inLong := p.long * (p.short + 1)
	switch {
	case symbol >= p.symbols:
		return int(p.blocks), 0
	case symbol < inLong:
		return int(symbol / (p.short + 1)), int(symbol % (p.short + 1))
	default:
		symbol -= inLong
		return int(p.long + symbol/p.short), int(symbol % p.short)
	}
}

// ceilDiv rounds a/b up, for b > 0, without overflow.
func ceilDiv[T int | int64](a, b T) T {
	if a <= 0 {
		return 0
	}
	return (a-1)/b + 1
}
