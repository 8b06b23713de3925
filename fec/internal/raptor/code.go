// Package raptor is the Raptor code of RFC 5053 and the RaptorQ code of RFC 6330.
//
// In both, every encoding symbol is the sum of a few intermediate symbols,
// which also satisfy some sparse (LDPC) and some dense (Half or HDPC)
// constraints. This package sets those equations up; package solver solves them.
package raptor

import (
	"slices"

	"example.com/flutecast/fec/internal/solver"
)

// Scheme selects one of the two codes.
type Scheme uint8

// The codes.
const (
	RFC5053 Scheme = iota // Raptor, 4 <= K <= 8192
	RFC6330               // RaptorQ, 1 <= K <= 56403
)

// code is a scheme at one block size.
type code struct {
	scheme Scheme
	k      int

	// The parameters, named as in the RFCs. Raptor has no padding and no PI
	// symbols, so there kPrime = K and w = L.
	kPrime, s, h, l, w int
	prime              uint32 // L' for Raptor, P1 for RaptorQ
	a, b               uint32 // A and B of the tuple generator

	rows  solver.Rows // the S LDPC rows, then one for each of the K' source symbols
	dense solver.Chain

	// encoding finds the intermediate symbols of a whole source block. It is
	// empty until first used.
	encoding solver.Schedule
}

// reset sets the code up, reusing its memory.
func (c *code) reset(scheme Scheme, k int) {
	c.scheme, c.k = scheme, k
	c.rows.Reset()
	c.encoding.Reset()
	if scheme == RFC5053 {
		c.initRaptor()
	} else {
		c.initRaptorQ()
	}
	for isi := range c.kPrime {
		c.addSymbol(&c.rows, isi)
	}
}

// addSymbol adds the row of the encoding symbol with an internal symbol ID.
func (c *code) addSymbol(rows *solver.Rows, isi int) {
	if c.scheme == RFC5053 {
		c.addRaptorColumns(rows, uint32(isi))
	} else {
		c.addRaptorQColumns(rows, uint32(isi))
	}
	rows.End()
}

// repairISI makes room for RaptorQ's padding symbols (RFC 6330 §5.3.1).
func (c *code) repairISI(esi int) int { return esi + c.kPrime - c.k }

// addLDPC adds to the open row those of the first n columns that LDPC
// constraint i covers. The RFCs put column q*S+b in the rows b, b+a and b+2a
// modulo S, where a depends on q alone; this reads that rule backwards.
func (c *code) addLDPC(i, n int) {
	for q := 0; q*c.s < n; q++ {
		a, b := 1+q%(c.s-1), i
		for range 3 {
			if column := q*c.s + b; column < n {
				c.rows.Add(column)
			}
			if b -= a; b < 0 {
				b += c.s
			}
		}
	}
}

// degree returns the index of the first threshold above v.
func degree(thresholds []uint32, v uint32) int {
	return slices.IndexFunc(thresholds, func(f uint32) bool { return v < f })
}

// step returns (b + a) % m, for a and b below m.
func step(b, a, m uint32) uint32 { return min(b+a, b+a-m) }

// stepBelow steps until b is below the limit.
func stepBelow(b, a, m, limit uint32) uint32 {
	for b >= limit {
		b = step(b, a, m)
	}
	return b
}

// nextPrime returns the smallest prime that is at least n, for n >= 2.
func nextPrime(n int) int {
	for d := 2; d*d <= n; d++ {
		if n%d == 0 {
			n, d = n+1, 1
		}
	}
	return n
}
