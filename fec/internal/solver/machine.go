package solver

import "example.com/flutecast/fec/internal/gf256"

// memoryBytes bounds a Machine's slots. Symbols that would take more are worked
// through in strips, as every byte position is a system of its own.
const memoryBytes = 12 << 20

const cacheLine = 64

// Machine runs schedules. The zero value is ready, and reuses its memory.
type Machine struct {
	symbols [][]byte
	memory  []byte
	terms   [][]byte

	// The strip in hand.
	offset, width, stride int
}

// Bind cuts buffers into symbols for the next Run, numbered from 0 in the order given.
func (m *Machine) Bind(size int, buffers ...[]byte) {
	for _, b := range buffers {
		for ; len(b) > 0; b = b[size:] {
			m.symbols = append(m.symbols, b[:size])
		}
	}
}

// Run runs a solution, then any schedules that read its slots, and lets go of
// the bound symbols.
func (m *Machine) Run(size int, schedules ...*Schedule) {
	slots := schedules[0].slots
	lines := (size + cacheLine - 1) / cacheLine
	most := max(1, memoryBytes/cacheLine/slots)
	strips := (lines + most - 1) / most
	m.stride = (lines + strips - 1) / strips * cacheLine
	if need := slots * m.stride; len(m.memory) < need {
		m.memory = make([]byte, need+need/16) // The number of slots varies a little with the losses.
	}
	for m.offset = 0; m.offset < size; m.offset += m.stride {
		m.width = min(m.stride, size-m.offset)
		for _, s := range schedules {
			m.run(s)
		}
	}
	clear(m.symbols)
	clear(m.terms[:cap(m.terms)])
	m.symbols = m.symbols[:0]
}

func (m *Machine) run(s *Schedule) {
	operands, terms := s.operands, m.terms
	for _, step := range s.steps {
		terms = terms[:0]
		for _, operand := range operands[:step.count] {
			terms = append(terms, m.strip(operand))
		}
		operands = operands[step.count:]
		gf256.Sum(m.strip(step.target), terms, step.double)
	}
	m.terms = terms
}

func (m *Machine) strip(operand int32) []byte {
	if operand < 0 {
		return m.symbols[^operand][m.offset:][:m.width]
	}
	return m.memory[int(operand)*m.stride:][:m.width]
}
