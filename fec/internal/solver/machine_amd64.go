//go:build !noasm

package solver

import "golang.org/x/sys/cpu"

// The cache sets the pace here, so AVX-512 is no faster.
var useAVX2 = cpu.X86.HasAVX2

// run relies on every slot of the steps lying within memory.
func run(memory []line, origin int, steps []step) {
	switch {
	case len(steps) == 0:
	case useAVX2:
		runAVX2(&memory[origin], steps)
	default:
		runPortable(memory, origin, steps)
	}
}

// loadLines copies a line from each symbol into slots, from the last one down.
func loadLines(slots []line, symbols [][]byte, offset int) {
	// The processor does not foresee a stride this long, so the assembly asks for
	// lines this many symbols early, and leaves the last ones to the portable code.
	const ahead = 32
	if n := len(symbols) - ahead; useAVX2 && n > 0 {
		loadAVX2(&slots[len(slots)-1], symbols[:n], symbols[ahead:], offset)
		slots, symbols = slots[:len(slots)-n], symbols[n:]
	}
	loadPortable(slots, symbols, offset)
}

//go:noescape
func runAVX2(origin *line, steps []step)

//go:noescape
func loadAVX2(last *line, symbols, later [][]byte, offset int)
