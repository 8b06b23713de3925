package solver

import "example.com/flutecast/fec/internal/gf256"

// maxDense is the most dense rows that either code has.
const maxDense = 16

// Chain describes the dense equations, Raptor's Half and RaptorQ's HDPC rows,
// in a form that costs a few additions a column.
//
// A running sum passes over the first n columns, and may double before it takes
// each in. After each column but the last, some rows add the sum as it stands.
// After the last, each row adds its own multiple of it. Row h then equals
// column n+h.
type Chain struct {
	rows    int
	doubles bool
	masks   []uint16 // the rows that take the sum after each column but the last
	last    [maxDense]byte

	taps    Rows    // masks, by row
	factors []lanes // the same equations as a matrix, by column
}

// Reset starts a chain of at most 16 rows.
func (c *Chain) Reset(rows int, doubles bool) {
	c.rows, c.doubles, c.masks = rows, doubles, c.masks[:0]
}

// Add adds a column, after which the rows whose bits are set take the sum.
func (c *Chain) Add(mask uint16) { c.masks = append(c.masks, mask) }

// Close adds the last column, with the factor by which each row takes the sum.
func (c *Chain) Close(factor func(row int) byte) {
	last := len(c.masks)
	c.factors = zeroed(c.factors, last+1+c.rows)
	c.taps.Reset()
	for h := range c.rows {
		c.last[h] = factor(h)
		c.factors[last].addAt(h, c.last[h])
		c.factors[last+1+h].addAt(h, 1)
		for column, mask := range c.masks {
			if mask>>h&1 != 0 {
				c.taps.Add(column)
				c.factors[column].addAt(h, 1)
			}
		}
		c.taps.End()
	}
	for column := last - 1; column >= 0; column-- {
		later := c.factors[column+1]
		if c.doubles {
			later = lanes{gf256.Double8(later.low), gf256.Double8(later.high)}
		}
		c.factors[column].add(later)
	}
}

// lanes holds a field element for each dense row.
type lanes struct{ low, high uint64 }

func (l *lanes) add(m lanes) { l.low, l.high = l.low^m.low, l.high^m.high }

func (l *lanes) addAt(row int, x byte) {
	if row < 8 {
		l.low ^= uint64(x) << (8 * row)
	} else {
		l.high ^= uint64(x) << (8 * (row - 8))
	}
}

func (l *lanes) at(row int) byte {
	if row < 8 {
		return byte(l.low >> (8 * row))
	}
	return byte(l.high >> (8 * (row - 8)))
}
