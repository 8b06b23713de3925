//go:build !amd64 || noasm

package solver

func run(memory []line, origin int, steps []step) { runPortable(memory, origin, steps) }

func loadLines(slots []line, symbols [][]byte, offset int) { loadPortable(slots, symbols, offset) }
