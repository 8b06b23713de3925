package raptor

import "example.com/flutecast/fec/internal/solver"

// cachedCodes is enough for two objects at once, as each has two block sizes.
const cachedCodes = 4

// Coder encodes and decodes blocks. The zero value is ready. Callers check
// that k, the ESIs and the lengths are within the scheme's limits.
type Coder struct {
	codes [cachedCodes]*code // the most recently used first

	system   solver.System
	solver   solver.Solver
	schedule solver.Schedule
	machine  solver.Machine
}

// Encode fills repair with the symbols from firstESI on.
func (c *Coder) Encode(scheme Scheme, size int, source []byte, firstESI int, repair []byte) error {
	code := c.code(scheme, len(source)/size)
	if code.encoding.Empty() {
		c.equate(code, nil, nil)
		if err := c.solver.Solve(&c.system, &code.encoding); err != nil {
			return err
		}
	}
	c.schedule.Reset()
	rows := &c.system.Rows
	for i := range len(repair) / size {
		rows.Reset()
		code.addSymbol(rows, code.repairISI(firstESI+i))
		c.schedule.Output(code.k+i, rows.Row(0))
	}
	c.machine.Bind(size, source)
	c.machine.BindOutput(size, repair)
	c.machine.Run(size, &code.encoding, &c.schedule)
	return nil
}

// Decode rebuilds the missing source symbols, given in ascending order. It
// returns an error of package solver if the repair symbols do not suffice.
func (c *Coder) Decode(scheme Scheme, size int, source []byte, missing, repairESI []int, repair [][]byte) error {
	code := c.code(scheme, len(source)/size)
	c.equate(code, missing, repairESI)
	if err := c.solver.Solve(&c.system, &c.schedule); err != nil {
		return err
	}
	for _, esi := range missing {
		c.schedule.Output(esi, code.rows.Row(code.s+esi))
	}
	c.machine.Bind(size, source)
	c.machine.Bind(size, repair...)
	c.machine.Run(size, &c.schedule)
	return nil
}

// equate sets up the equations that the symbols at hand give. Symbols are
// numbered as they are bound: the source block, then the repair.
func (c *Coder) equate(code *code, missing, repairESI []int) {
	sys := &c.system
	sys.Columns, sys.Sparse, sys.Dense = code.l, code.w, &code.dense
	sys.Rows.Reset()
	sys.Values = sys.Values[:0]
	for row := range code.s + code.kPrime {
		esi := row - code.s
		switch {
		case len(missing) > 0 && missing[0] == esi:
			missing = missing[1:]
			continue
		case esi < 0 || esi >= code.k: // a constraint, or padding
			sys.Values = append(sys.Values, solver.Zero)
		default:
			sys.Values = append(sys.Values, int32(esi))
		}
		sys.Rows.Append(code.rows.Row(row))
	}
	for i, esi := range repairESI {
		code.addSymbol(&sys.Rows, code.repairISI(esi))
		sys.Values = append(sys.Values, int32(code.k+i))
	}
}

// code returns the code for a block size, in place of the least recently used
// one if it is new.
func (c *Coder) code(scheme Scheme, k int) *code {
	i := 0
	for i < cachedCodes-1 && c.codes[i] != nil && !c.codes[i].is(scheme, k) {
		i++
	}
	found := c.codes[i]
	if found == nil {
		found = new(code)
	}
	if !found.is(scheme, k) {
		found.reset(scheme, k)
	}
	copy(c.codes[1:], c.codes[:i])
	c.codes[0] = found
	return found
}

func (c *code) is(scheme Scheme, k int) bool { return c.scheme == scheme && c.k == k }
