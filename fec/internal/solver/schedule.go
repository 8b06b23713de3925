package solver

import "math/bits"

// Schedule is a list of steps, each of which sets a symbol to a sum of others.
//
// An operand is a slot of the Machine's own memory, or the complement of the
// number of a bound symbol.
type Schedule struct {
	steps    []step
	operands []int32
	slots    int

	open  step
	start int // of the open step's operands
}

type step struct {
	target int32
	count  int32
	double bool // the first operand is multiplied by alpha
}

// multiple is a slot times a field element.
type multiple struct {
	slot   int32
	factor byte
}

// Reset empties the schedule and keeps its memory.
func (s *Schedule) Reset() { *s = Schedule{steps: s.steps[:0], operands: s.operands[:0]} }

// Empty reports whether there are no steps.
func (s *Schedule) Empty() bool { return len(s.steps) == 0 }

// Output adds a step that sets a bound symbol to the sum of some solved columns.
func (s *Schedule) Output(symbol int, columns []int32) {
	s.begin(^int32(symbol))
	s.addAll(columns)
	s.end()
}

func (s *Schedule) begin(target int32)   { s.open, s.start = step{target: target}, len(s.operands) }
func (s *Schedule) add(slot int32)       { s.operands = append(s.operands, slot) }
func (s *Schedule) addAll(slots []int32) { s.operands = append(s.operands, slots...) }
func (s *Schedule) doubleFirst()         { s.open.double = true }
func (s *Schedule) cancel()              { s.operands = s.operands[:s.start] }

func (s *Schedule) addSymbol(symbol int32) {
	if symbol != Zero {
		s.add(^symbol)
	}
}

func (s *Schedule) end() {
	s.open.count = int32(len(s.operands) - s.start)
	s.steps = append(s.steps, s.open)
}

// beginMultiples sums multiples by Horner's rule on the bits of their factors,
// so that doubling is the only multiplication. It leaves the last step open.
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
			s.end()
			s.begin(target)
			s.add(target)
			s.doubleFirst()
		}
	}
}
