package solver

import (
	"errors"
	"iter"
	"math/bits"
)

// MaxInactive bounds the dense part of a system, whose cost is cubic. Symbols
// lost by chance give under half of this at the largest block size; only a set
// picked for its high degrees can pass it.
const MaxInactive = 2048

// The reasons why Solve fails. More rows cure both.
var (
	ErrSingular = errors.New("the equations are not independent")
	ErrTooDense = errors.New("the equations are too dense to solve in bounded time")
)

// Solver plans the solution of systems. The zero value is ready, and reuses its memory.
//
// After peeling, each pivot column is a known partial sum plus some inactive
// columns. Put into the remaining rows, that gives a small system in the
// inactive columns alone. With those solved, the pivot rows give the rest.
type Solver struct {
	peeler
	sys *System
	out *Schedule

	words int      // in a set of inactive columns
	terms []uint64 // for each column, the set of inactive columns in it

	// The remaining binary rows in echelon form. Row i has the inactive column
	// leads[i], and none that leads an earlier row.
	echelon []uint64
	leads   []int32

	dense denseScratch
}

// Solve writes to out the steps that leave column c in the Machine's slot c.
// After an error out is empty.
func (s *Solver) Solve(sys *System, out *Schedule) error {
	out.Reset()
	if !s.peel(sys, MaxInactive) {
		return ErrTooDense
	}
	s.sys, s.out = sys, out
	s.partialSums()
	s.eliminate()
	if len(s.leads) < len(s.inactive) && !s.solveDense() {
		out.Reset()
		return ErrSingular
	}
	s.substitute()
	out.slots = int(s.echelonSlot(len(s.leads)))
	return nil
}

// The slots after the columns hold the values of the dense rows, then those of
// the echelon rows.
func (s *Solver) denseSlot(h int) int32   { return int32(s.sys.Columns + h) }
func (s *Solver) echelonSlot(i int) int32 { return s.denseSlot(s.sys.Dense.rows + i) }

func (s *Solver) termsOf(column int32) []uint64 { return s.terms[int(column)*s.words:][:s.words] }
func (s *Solver) echelonRow(i int) []uint64     { return s.echelon[i*s.words:][:s.words] }

// partialSums finds each pivot column as if the inactive ones were zero.
func (s *Solver) partialSums() {
	s.words = (len(s.inactive) + 63) / 64
	s.terms = zeroed(s.terms, s.sys.Columns*s.words)
	for _, p := range s.pivots {
		s.out.begin(p.column)
		s.addPartialRow(int(p.row), p.column, s.termsOf(p.column))
		s.out.end()
	}
}

// addPartialRow adds a row's value and partial sums to the open step, and its
// inactive columns to terms, leaving one column out.
func (s *Solver) addPartialRow(row int, except int32, terms []uint64) {
	s.out.addSymbol(s.sys.Values[row])
	for _, c := range s.rows.Row(row) {
		switch state := s.state[c]; {
		case state >= 0:
			terms[state>>6] ^= 1 << (state & 63)
		case c != except:
			s.out.add(c)
			xor(terms, s.termsOf(c))
		}
	}
}

// eliminate brings the rows that are not pivots into echelon form, and drops
// those that add nothing.
func (s *Solver) eliminate() {
	s.echelon, s.leads = zeroed(s.echelon, len(s.inactive)*s.words), s.leads[:0]
	for row, left := range s.left {
		rank := len(s.leads)
		if rank == len(s.inactive) {
			return
		}
		if left.count < 0 {
			continue
		}
		terms := s.echelonRow(rank)
		s.out.begin(s.echelonSlot(rank))
		s.addPartialRow(row, -1, terms)
		for i, lead := range s.leads {
			if terms[lead>>6]>>(lead&63)&1 != 0 {
				s.out.add(s.echelonSlot(i))
				xor(terms, s.echelonRow(i))
			}
		}
		if lead, ok := first(terms); ok {
			s.leads = append(s.leads, lead)
			s.out.end()
		} else {
			s.out.cancel()
		}
	}
}

// substitute finds the leading inactive columns, last first, then the pivots.
func (s *Solver) substitute() {
	for i := len(s.leads) - 1; i >= 0; i-- {
		s.out.begin(s.inactive[s.leads[i]])
		s.out.add(s.echelonSlot(i))
		for j := range members(s.echelonRow(i)) {
			if j != s.leads[i] {
				s.out.add(s.inactive[j])
			}
		}
		s.out.end()
	}
	for _, p := range s.pivots {
		s.out.begin(p.column)
		s.out.addSymbol(s.sys.Values[p.row])
		for _, c := range s.rows.Row(int(p.row)) {
			if c != p.column {
				s.out.add(c)
			}
		}
		s.out.end()
	}
}

func xor(dst, src []uint64) {
	for i, w := range src[:len(dst)] {
		dst[i] ^= w
	}
}

func members(set []uint64) iter.Seq[int32] {
	return func(yield func(int32) bool) {
		for i, w := range set {
			for ; w != 0; w &= w - 1 {
				if !yield(int32(64*i + bits.TrailingZeros64(w))) {
					return
				}
			}
		}
	}
}

func first(set []uint64) (int32, bool) {
	for i := range members(set) {
		return i, true
	}
	return 0, false
}
