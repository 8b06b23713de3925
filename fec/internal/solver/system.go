// Package solver solves the linear systems of the Raptor codes by inactivation
// decoding (RFC 5053 §5.5, RFC 6330 §5.4).
//
// A [Solver] looks only at the shape of a [System], and writes a [Schedule] of
// symbol additions. A [Machine] then runs schedules on the symbols' bytes. So a
// system with no solution costs no data movement, and a schedule can be reused.
package solver

import "slices"

// Zero stands in System.Values for the all-zero symbol.
const Zero = -1

// System is a set of equations over unknown symbols, one for each column.
type System struct {
	Columns int
	// Sparse is the number of leading columns that are worth peeling. The
	// others are RaptorQ's permanently inactive symbols.
	Sparse int
	// The columns of each row add up to the symbol that Values names for it, by
	// its number in the Machine. No row names a column twice.
	Rows   Rows
	Values []int32
	Dense  *Chain
}

// Rows is a sparse binary matrix, built a row at a time. Call Reset first.
type Rows struct {
	starts  []int32
	columns []int32
}

// Reset removes all rows.
func (r *Rows) Reset() { r.starts, r.columns = append(r.starts[:0], 0), r.columns[:0] }

// Add puts a column in the open row.
func (r *Rows) Add(column int) { r.columns = append(r.columns, int32(column)) }

// End closes the open row.
func (r *Rows) End() { r.starts = append(r.starts, int32(len(r.columns))) }

// Append adds a whole row.
func (r *Rows) Append(columns []int32) {
	r.columns = append(r.columns, columns...)
	r.End()
}

// Row returns the columns of a row.
func (r *Rows) Row(i int) []int32 { return r.columns[r.starts[i]:r.starts[i+1]] }

func (r *Rows) len() int { return len(r.starts) - 1 }

// transpose sets r to the transpose of m, which has so many columns.
func (r *Rows) transpose(m *Rows, columns int) {
	r.starts, r.columns = zeroed(r.starts, columns+2), zeroed(r.columns, len(m.columns))
	for _, c := range m.columns {
		r.starts[c+2]++
	}
	for c := range columns {
		r.starts[c+2] += r.starts[c+1]
	}
	// Filling moves each start up to its end, which is the next row's start.
	for i := range m.len() {
		for _, c := range m.Row(i) {
			r.columns[r.starts[c+1]] = int32(i)
			r.starts[c+1]++
		}
	}
	r.starts = r.starts[:columns+1]
}

// zeroed returns n zero elements, in the memory of s if they fit.
func zeroed[T any](s []T, n int) []T {
	s = slices.Grow(s[:0], n)[:n]
	clear(s)
	return s
}
