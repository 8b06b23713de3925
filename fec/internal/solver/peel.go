package solver

import "math"

// The states of a column that is not inactive. An inactive column's state is
// its index in peeler.inactive.
const (
	open    = -1
	pivoted = -2
)

// pivot is a row that gives a column in terms of earlier pivots and inactive columns.
type pivot struct{ row, column int32 }

// peeler is the first phase. It orders as many rows as it can into a triangle,
// by taking rows with one open column left, and sets a column aside as inactive
// whenever there is no such row.
type peeler struct {
	state    []int32 // by column
	pivots   []pivot
	inactive []int32

	rows     *Rows
	byColumn Rows
	left     []remainder // by row
	singles  []int32     // rows that have come down to one open column
	pairs    []int32     // and to two, not yet in graph
	graph    components
}

// remainder describes the open columns of a row.
type remainder struct {
	count int32 // negative for a pivot row
	sum   int32 // their exclusive or, which names the last of them
}

// peel reports whether at most limit columns had to be made inactive.
func (p *peeler) peel(sys *System, limit int) bool {
	p.start(sys)
	for {
		for i := 0; i < len(p.singles); i++ { //nolint:intrange // Closing a column adds to the queue.
			row := p.singles[i]
			if left := p.left[row]; left.count == 1 {
				p.pivots = append(p.pivots, pivot{row, left.sum})
				p.left[row].count = -1
				p.close(left.sum, pivoted)
			}
		}
		p.singles = p.singles[:0]
		if len(p.pivots)+len(p.inactive) == sys.Columns {
			return true
		}
		if len(p.inactive) >= limit {
			return false
		}
		p.inactivate(p.choose())
	}
}

func (p *peeler) start(sys *System) {
	p.rows = &sys.Rows
	p.byColumn.transpose(p.rows, sys.Columns)
	p.pivots, p.inactive, p.singles, p.pairs = p.pivots[:0], p.inactive[:0], p.singles[:0], p.pairs[:0]
	p.graph.reset(sys.Sparse)
	p.state = zeroed(p.state, sys.Columns)
	for c := range p.state {
		p.state[c] = open
		if c >= sys.Sparse {
			p.state[c] = int32(len(p.inactive))
			p.inactive = append(p.inactive, int32(c))
		}
	}
	p.left = zeroed(p.left, p.rows.len())
	for row := range p.left {
		var left remainder
		for _, c := range p.rows.Row(row) {
			if int(c) < sys.Sparse {
				left = remainder{left.count + 1, left.sum ^ c}
			}
		}
		p.update(int32(row), left)
	}
}

func (p *peeler) update(row int32, left remainder) {
	p.left[row] = left
	switch left.count {
	case 1:
		p.singles = append(p.singles, row)
	case 2:
		p.pairs = append(p.pairs, row)
	}
}

func (p *peeler) close(column, state int32) {
	p.state[column] = state
	for _, row := range p.byColumn.Row(int(column)) {
		left := p.left[row]
		p.update(row, remainder{left.count - 1, left.sum ^ column})
	}
}

func (p *peeler) inactivate(column int32) {
	p.close(column, int32(len(p.inactive)))
	p.inactive = append(p.inactive, column)
}

// choose picks the column to inactivate. Rows with two open columns join them
// into components, and closing any column peels its whole component, so the
// largest is best (RFC 6330 §5.4.2.2).
func (p *peeler) choose() int32 {
	for _, row := range p.pairs {
		if left := p.left[row]; left.count == 2 {
			c := p.firstOpen(int(row))
			p.graph.join(c, left.sum^c)
		}
	}
	p.pairs = p.pairs[:0]
	for c, ok := p.graph.takeLargest(); ok; c, ok = p.graph.takeLargest() {
		if p.state[c] == open {
			return c
		}
	}
	best, fewest := -1, int32(math.MaxInt32)
	for row, left := range p.left {
		if left.count > 0 && left.count < fewest {
			best, fewest = row, left.count
		}
	}
	if best >= 0 {
		return p.firstOpen(best)
	}
	// What remains is in no sparse row.
	c := int32(0)
	for p.state[c] != open {
		c++
	}
	return c
}

func (p *peeler) firstOpen(row int) int32 {
	columns := p.rows.Row(row)
	for p.state[columns[0]] != open {
		columns = columns[1:]
	}
	return columns[0]
}
