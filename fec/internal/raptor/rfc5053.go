package raptor

import (
	"math/bits"

	"example.com/flutecast/fec/internal/solver"
)

// tripleModulus is Q of §5.4.4.4.
const tripleModulus = 65521

// §5.4.4.2, Table 1.
var (
	raptorThresholds = []uint32{10241, 491582, 712794, 831695, 948446, 1032189, 1048576}
	raptorDegrees    = []int{1, 2, 3, 4, 10, 11, 40}
)

// initRaptor derives the parameters and the pre-code (§5.4.2.3).
func (c *code) initRaptor() {
	x := 1
	for x*(x-1) < 2*c.k {
		x++
	}
	c.kPrime, c.s, c.h = c.k, nextPrime((c.k+99)/100+x), 1
	for choose(c.h, (c.h+1)/2) < c.k+c.s {
		c.h++
	}
	c.l = c.k + c.s + c.h
	c.w, c.prime = c.l, uint32(nextPrime(c.l))
	j := uint32(systematicIndices[c.k-4])
	c.a, c.b = (53591+j*997)%tripleModulus, 10267*(j+1)%tripleModulus

	for i := range c.s {
		c.addLDPC(i, c.k)
		c.rows.Add(c.k + i)
		c.rows.End()
	}
	c.initHalf()
}

// initHalf sets up the Half symbols. Column j is in the rows named by the bits
// of a Gray code word, so a row needs the running sum of the columns only
// where its bit changes.
func (c *code) initHalf() {
	var i uint
	next := func() uint16 {
		for {
			i++
			if gray := i ^ i>>1; bits.OnesCount(gray) == (c.h+1)/2 {
				return uint16(gray)
			}
		}
	}
	c.dense.Reset(c.h, false)
	word := next()
	for range c.k + c.s - 1 {
		following := next()
		c.dense.Add(word ^ following)
		word = following
	}
	c.dense.Close(func(row int) byte { return byte(word >> row & 1) })
}

// addRaptorColumns is Trip (§5.4.4.4) followed by LTEnc (§5.4.4.3).
func (c *code) addRaptorColumns(rows *solver.Rows, esi uint32) {
	y := (c.b + esi*c.a) % tripleModulus
	d := raptorDegrees[degree(raptorThresholds, raptorRand(y, 0, 1<<20))]
	a := 1 + raptorRand(y, 1, c.prime-1)
	b := raptorRand(y, 2, c.prime)
	for range min(d, c.l) {
		b = stepBelow(b, a, c.prime, uint32(c.l))
		rows.Add(int(b))
		b = step(b, a, c.prime)
	}
}

// raptorRand is Rand of §5.4.4.1.
func raptorRand(x, i, m uint32) uint32 {
	return (randomTables[0][byte(x+i)] ^ randomTables[1][byte(x>>8+i)]) % m
}

func choose(n, k int) int {
	ways := 1
	for i := range k {
		ways = ways * (n - i) / (i + 1)
	}
	return ways
}
