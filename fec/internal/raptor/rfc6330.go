package raptor

import (
	"sort"

	"example.com/flutecast/fec/internal/gf256"
	"example.com/flutecast/fec/internal/solver"
)

// §5.3.5.2, Table 1.
var raptorQThresholds = []uint32{
	0, 5243, 529531, 704294, 791675, 844104, 879057, 904023, 922747, 937311, 948962,
	958494, 966438, 973160, 978921, 983914, 988283, 992138, 995565, 998631, 1001391,
	1003887, 1006157, 1008229, 1010129, 1011876, 1013490, 1014983, 1016370, 1017662, 1048576,
}

// initRaptorQ derives the parameters and the pre-code (§5.3.3.3).
func (c *code) initRaptorQ() {
	block := extendedBlocks[sort.Search(len(extendedBlocks), func(i int) bool { return int(extendedBlocks[i].k) >= c.k })]
	c.kPrime, c.s, c.h, c.w = int(block.k), int(block.s), int(block.h), int(block.w)
	c.l = c.kPrime + c.s + c.h
	p, j := c.l-c.w, uint32(block.j)
	c.prime = uint32(nextPrime(p)) // P itself, if that is prime
	c.a, c.b = (53591+j*997)|1, 10267*(j+1)

	for i := range c.s {
		c.addLDPC(i, c.w-c.s)
		c.rows.Add(c.w - c.s + i)
		c.rows.Add(c.w + i%p)
		c.rows.Add(c.w + (i+1)%p)
		c.rows.End()
	}

	// Multiplying by GAMMA is a running sum that doubles at each column, and MT
	// says which rows take it.
	h := uint32(c.h)
	c.dense.Reset(c.h, true)
	for column := range uint32(c.kPrime + c.s - 1) {
		first := raptorQRand(column+1, 6, h)
		c.dense.Add(1<<first | 1<<step(first, raptorQRand(column+1, 7, h-1)+1, h))
	}
	c.dense.Close(gf256.Exp)
}

// addRaptorQColumns is Tuple (§5.3.5.4) followed by Enc (§5.3.5.3).
func (c *code) addRaptorQColumns(rows *solver.Rows, isi uint32) {
	w, y := uint32(c.w), c.b+isi*c.a
	d := min(degree(raptorQThresholds, raptorQRand(y, 0, 1<<20)), c.w-2)
	a := 1 + raptorQRand(y, 1, w-1)
	b := raptorQRand(y, 2, w)
	for range d {
		rows.Add(int(b))
		b = step(b, a, w)
	}

	d1 := uint32(2)
	if d < 4 {
		d1 += raptorQRand(isi, 3, 2)
	}
	a1 := 1 + raptorQRand(isi, 4, c.prime-1)
	b1 := raptorQRand(isi, 5, c.prime)
	for range d1 {
		b1 = stepBelow(b1, a1, c.prime, uint32(c.l-c.w))
		rows.Add(c.w + int(b1))
		b1 = step(b1, a1, c.prime)
	}
}

// raptorQRand is Rand of §5.3.5.1.
func raptorQRand(y, i, m uint32) uint32 {
	v := &randomTables
	return (v[0][byte(y+i)] ^ v[1][byte(y>>8+i)] ^ v[2][byte(y>>16+i)] ^ v[3][byte(y>>24+i)]) % m
}
