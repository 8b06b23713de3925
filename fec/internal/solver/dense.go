package solver

import (
	"slices"

	"example.com/flutecast/fec/internal/gf256"
)

type denseScratch struct {
	factors []lanes // of each column in the dense rows
	free    []int32 // the inactive columns that lead no echelon row
	// matrix has a row for each dense row: its factors of the free columns,
	// then which dense rows it has been made from.
	matrix [maxDense][2 * maxDense]byte
	sum    []multiple
}

// solveDense finds the free columns from the dense rows, and reports whether
// those determine them.
func (s *Solver) solveDense() bool {
	d, rows := &s.dense, s.sys.Dense.rows
	if len(s.inactive)-len(s.leads) > rows {
		return false
	}
	d.free = append(d.free[:0], s.inactive...)
	for _, lead := range s.leads {
		d.free[lead] = -1
	}
	d.free = slices.DeleteFunc(d.free, func(c int32) bool { return c < 0 })
	s.reduceFactors()
	if !d.invert(rows) {
		return false
	}
	s.denseValues()
	for i, column := range d.free {
		d.sum = d.sum[:0]
		for h, factor := range d.matrix[i][maxDense:][:rows] {
			d.sum = append(d.sum, multiple{s.denseSlot(h), factor})
		}
		s.out.beginMultiples(column, d.sum)
		s.out.end()
	}
	return true
}

// reduceFactors rewrites the dense rows in the free columns. The factor that
// is left at an echelon row's lead is that of the row's value.
func (s *Solver) reduceFactors() {
	factors := append(s.dense.factors[:0], s.sys.Dense.factors...)
	s.dense.factors = factors
	for _, p := range slices.Backward(s.pivots) {
		f := factors[p.column]
		for _, c := range s.rows.Row(int(p.row)) {
			factors[c].add(f)
		}
	}
	for i, lead := range s.leads {
		f := factors[s.inactive[lead]]
		for j := range members(s.echelonRow(i)) {
			factors[s.inactive[j]].add(f)
		}
		factors[s.inactive[lead]] = f
	}
}

// invert is Gauss-Jordan elimination. It leaves in row i of the matrix the
// combination of dense rows that gives free column i.
func (d *denseScratch) invert(rows int) bool {
	m := d.matrix[:rows]
	clear(m)
	for h := range m {
		for i, column := range d.free {
			m[h][i] = d.factors[column].at(h)
		}
		m[h][maxDense+h] = 1
	}
	for i := range d.free {
		h := i
		for h < rows && m[h][i] == 0 {
			h++
		}
		if h == rows {
			return false
		}
		m[i], m[h] = m[h], m[i]
		gf256.Scale(m[i][:], m[i][:], gf256.Inv(m[i][i]))
		for h := range m {
			if h != i {
				gf256.MulAdd(m[h][:], m[i][:], m[h][i])
			}
		}
	}
	return true
}

// denseValues evaluates the reduced dense rows. The running sums overwrite the
// partial sums, which nothing needs afterwards.
func (s *Solver) denseValues() {
	chain, d := s.sys.Dense, &s.dense
	last := int32(len(chain.masks))
	for c := range last + 1 {
		s.out.begin(c)
		if c > 0 {
			if chain.doubles {
				s.out.doubleFirst()
			}
			s.out.add(c - 1)
		}
		s.addPartial(c)
		s.out.end()
	}
	for h := range chain.rows {
		d.sum = append(d.sum[:0], multiple{last, chain.last[h]})
		for i, lead := range s.leads {
			d.sum = append(d.sum, multiple{s.echelonSlot(i), d.factors[s.inactive[lead]].at(h)})
		}
		s.out.beginMultiples(s.denseSlot(h), d.sum)
		s.out.addAll(chain.taps.Row(h))
		s.addPartial(last + 1 + int32(h))
		s.out.end()
	}
}

func (s *Solver) addPartial(column int32) {
	if s.state[column] == pivoted {
		s.out.add(column)
	}
}
