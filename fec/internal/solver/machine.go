package solver

import (
	"encoding/binary"

	"example.com/flutecast/fec/internal/gf256"
)

const lineBytes = 64

// line is what a slot holds of its symbol at one time.
type line [lineBytes]byte

// Machine runs schedules. The zero value is ready, and reuses its memory.
//
// Every byte position of the symbols is a system of its own. A schedule reads
// each symbol some twenty times in no useful order, so the Machine runs it once
// for each cache line's worth of positions: that much of a whole block stays in
// the processor's cache, where the block itself would not.
type Machine struct {
	symbols [][]byte
	inputs  int // the first symbols are read
	memory  []line
}

// Bind cuts buffers into symbols for the next Run, numbered from 0 in the order given.
func (m *Machine) Bind(size int, buffers ...[]byte) {
	for _, b := range buffers {
		m.BindOutput(size, b)
	}
	m.inputs = len(m.symbols)
}

// BindOutput is Bind for the last symbols, if they are only written.
func (m *Machine) BindOutput(size int, buffer []byte) {
	for ; len(buffer) > 0; buffer = buffer[size:] {
		m.symbols = append(m.symbols, buffer[:size])
	}
}

// Run runs a solution, then any schedules that read its slots, and lets go of
// the bound symbols.
func (m *Machine) Run(size int, schedules ...*Schedule) {
	origin := len(m.symbols) + 1 // of slot 0
	if need := origin + schedules[0].slots; len(m.memory) < need {
		m.memory = make([]line, need+need/16) // The need varies a little with the losses.
	}
	m.memory[origin+zeroSlot] = line{}
	for offset := 0; offset < size; offset += lineBytes {
		m.load(offset, size)
		for _, s := range schedules {
			run(m.memory, origin, s.steps)
			for _, symbol := range s.outputs {
				copy(m.symbols[symbol][offset:], m.memory[origin+int(symbolSlot(symbol))][:])
			}
		}
	}
	clear(m.symbols)
	m.symbols, m.inputs = m.symbols[:0], 0
}

func (m *Machine) load(offset, size int) {
	slots := m.memory[:len(m.symbols)]
	if size-offset < lineBytes {
		for i, symbol := range m.symbols[:m.inputs] {
			copy(slots[len(slots)-1-i][:], symbol[offset:])
		}
		return
	}
	loadLines(slots, m.symbols[:m.inputs], offset)
}

func loadPortable(slots []line, symbols [][]byte, offset int) {
	for i, symbol := range symbols {
		slots[len(slots)-1-i] = line(symbol[offset:])
	}
}

func runPortable(memory []line, origin int, steps []step) {
	word := binary.NativeEndian
	for _, s := range steps {
		at := func(slot int32) *line { return &memory[origin+int(slot)] }
		a, b, c, d, target := at(s.terms[0]), at(s.terms[1]), at(s.terms[2]), at(s.terms[3]), at(s.action>>1)
		for i := 0; i < lineBytes; i += 8 {
			first := word.Uint64(a[i : i+8])
			if s.action&1 != 0 {
				first = gf256.Double8(first)
			}
			word.PutUint64(target[i:i+8], first^word.Uint64(b[i:i+8])^word.Uint64(c[i:i+8])^word.Uint64(d[i:i+8]))
		}
	}
}
