// Package rs is the systematic Reed-Solomon code over GF(2^8) of RFC 5510.
//
// Symbol j is the value at a point x_j of the polynomial of degree below k
// through the source symbols. Encoding and decoding are therefore the same
// step, Lagrange interpolation from k known symbols to the wanted ones, and no
// matrix is ever inverted.
package rs

import (
	"slices"

	"example.com/flutecast/fec/internal/gf256"
)

// MaxSymbols is the most encoding symbols that a block can have.
const MaxSymbols = 255

// Points maps an ESI to its evaluation point.
type Points [MaxSymbols]byte

// The point sets in use.
var (
	Rizzo = tabulate(func(j int) byte {
		if j == 0 {
			return 0
		}
		return gf256.Exp(j - 1)
	})
	Sequential = tabulate(func(j int) byte { return byte(j) })
	RFC        = tabulate(gf256.Exp)
)

func tabulate(point func(esi int) byte) *Points {
	var p Points
	for esi := range p {
		p[esi] = point(esi)
	}
	return &p
}

// Coder encodes and decodes blocks. The zero value is ready, and its size is
// bounded whatever it is given.
type Coder struct {
	// base[i] is the logarithm of the product of x_i - x_t over the other
	// source points, kept for the latest points and k.
	points *Points
	base   []int

	known   []byte // the points of in
	weights []int  // like base, over known
	wanted  []byte // the points of out
	in, out [][]byte
	matrix  []byte
	encodes encoding // what matrix is for, if it was made to encode
}

type encoding struct {
	points         *Points
	k, firstESI, n int
}

// Encode fills repair with the symbols from firstESI on.
func (c *Coder) Encode(points *Points, size int, source []byte, firstESI int, repair []byte) {
	c.begin(points, len(source)/size)
	for i, w := range c.base {
		c.know(points[i], source[i*size:][:size], w)
	}
	for j := range len(repair) / size {
		c.want(points[firstESI+j], repair[j*size:][:size])
	}
	if now := (encoding{points, len(c.in), firstESI, len(c.out)}); c.encodes != now {
		c.interpolate()
		c.encodes = now
	}
	c.apply()
}

// Decode rebuilds the missing source symbols, given in ascending order, from
// as many distinct repair symbols.
func (c *Coder) Decode(points *Points, size int, source []byte, missing, repairESI []int, repair [][]byte) {
	c.begin(points, len(source)/size)
	for _, esi := range missing {
		c.want(points[esi], source[esi*size:][:size])
	}
	for j, esi := range repairESI {
		c.know(points[esi], repair[j], 0)
	}
	gained := len(c.known)
	for i, w := range c.base {
		if len(missing) > 0 && missing[0] == i {
			missing = missing[1:]
			continue
		}
		// Swapping the lost points for the repair points costs their number,
		// where starting afresh would cost k.
		x := points[i]
		w += logProduct(x, c.known[:gained]) + gf256.Order - logProduct(x, c.wanted)
		c.know(x, source[i*size:][:size], w%gf256.Order)
	}
	for j, x := range c.known[:gained] {
		c.weights[j] = logProduct(x, c.known)
	}
	c.interpolate()
	c.apply()
}

func (c *Coder) begin(points *Points, k int) {
	c.known, c.weights, c.wanted = c.known[:0], c.weights[:0], c.wanted[:0]
	c.in, c.out = c.in[:0], c.out[:0]
	if c.points == points && len(c.base) == k {
		return
	}
	c.points, c.base = points, c.base[:0]
	for _, x := range points[:k] {
		c.base = append(c.base, logProduct(x, points[:k]))
	}
}

func (c *Coder) know(x byte, symbol []byte, weight int) {
	c.known, c.in, c.weights = append(c.known, x), append(c.in, symbol), append(c.weights, weight)
}

func (c *Coder) want(x byte, symbol []byte) {
	c.wanted, c.out = append(c.wanted, x), append(c.out, symbol)
}

// interpolate makes the matrix by the barycentric form of Lagrange's formula.
func (c *Coder) interpolate() {
	k := len(c.known)
	c.matrix, c.encodes = slices.Grow(c.matrix[:0], k*len(c.wanted))[:k*len(c.wanted)], encoding{}
	weights := c.weights[:k]
	for j, x := range c.wanted {
		row, all := c.matrix[j*k:][:k], logProduct(x, c.known)+2*gf256.Order
		for i, xi := range c.known {
			row[i] = gf256.Exp(all - gf256.Log(x^xi) - weights[i])
		}
	}
}

func (c *Coder) apply() {
	gf256.Product(c.out, c.in, c.matrix)
	clear(c.in) // Do not keep the caller's buffers alive.
	clear(c.out)
}

// logProduct returns the logarithm of the product of x - t over the points t
// other than x.
func logProduct(x byte, points []byte) int {
	sum := 0
	for _, t := range points {
		sum += gf256.Log(x ^ t)
	}
	return sum % gf256.Order
}
