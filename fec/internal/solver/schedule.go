package solver

import "math/bits"

// Schedule is a list of steps, each of which sets a slot to a sum of others.
// The solver's own slots count up from 0; below them are a slot that is always
// zero, then the bound symbols.
type Schedule struct {
	steps   []step
	slots   int
	outputs []int32 // the bound symbols that it sets

	// The sum being written.
	start int // its first step
	open  step
	terms int // in open
}

// step has a fixed number of terms, so that running a schedule takes no branch
// that depends on the data. A longer sum takes its own target as a term.
type step struct {
	terms [4]int32
	// action is twice the target slot, plus one if the first term is to be
	// multiplied by alpha.
	action int32
}

const zeroSlot = -1

func symbolSlot(symbol int32) int32 { return zeroSlot - 1 - symbol }

// multiple is a slot times a field element.
type multiple struct {
	slot   int32
	factor byte
}

// Reset empties the schedule and keeps its memory.
func (s *Schedule) Reset() { *s = Schedule{steps: s.steps[:0], outputs: s.outputs[:0]} }

// Empty reports whether there are no steps.
func (s *Schedule) Empty() bool { return len(s.steps) == 0 }

// Output adds steps that set a bound symbol to the sum of some solved columns.
func (s *Schedule) Output(symbol int, columns []int32) {
	s.outputs = append(s.outputs, int32(symbol))
	s.begin(symbolSlot(int32(symbol)))
	s.addAll(columns)
	s.end()
}

// begin starts a sum. Its target may be among its first four terms.
func (s *Schedule) begin(target int32) {
	s.start = len(s.steps)
	s.open, s.terms = step{[4]int32{zeroSlot, zeroSlot, zeroSlot, zeroSlot}, target << 1}, 0
}

func (s *Schedule) add(slot int32) {
	if s.terms == len(s.open.terms) {
		s.carry()
	}
	s.open.terms[s.terms&3] = slot
	s.terms++
}

// carry ends the open step, and goes on from its result in the next.
func (s *Schedule) carry() {
	s.end()
	s.open, s.terms = step{[4]int32{s.open.action >> 1, zeroSlot, zeroSlot, zeroSlot}, s.open.action &^ 1}, 1
}

func (s *Schedule) addAll(slots []int32) {
	for _, slot := range slots {
		s.add(slot)
	}
}

// addSymbol relies on the slot of Zero being zeroSlot.
func (s *Schedule) addSymbol(symbol int32) { s.add(symbolSlot(symbol)) }
func (s *Schedule) doubleFirst()           { s.open.action |= 1 }
func (s *Schedule) end()                   { s.steps = append(s.steps, s.open) }
func (s *Schedule) cancel()                { s.steps = s.steps[:s.start] }

// beginMultiples sums multiples by Horner's rule on the bits of their factors,
// so that doubling is the only multiplication. It leaves the sum open.
func (s *Schedule) beginMultiples(target int32, sum []multiple) {
	var all byte
	for _, m := range sum {
		all |= m.factor
	}
	s.begin(target)
	for bit := bits.Len8(all) - 1; bit >= 0; bit-- {
		for _, m := range sum {
			if m.factor>>bit&1 != 0 {
				s.add(m.slot)
			}
		}
		if bit > 0 {
			s.carry()
			s.doubleFirst()
		}
	}
}
