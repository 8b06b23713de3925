package gf256

import "github.com/klauspost/reedsolomon"

var library reedsolomon.LowLevel

// MulAdd adds c times src to dst.
func MulAdd(dst, src []byte, c byte) {
	if c != 0 {
		library.GalMulSliceXor(c, src, dst)
	}
}

// Scale sets dst to c times src. They may be the same slice.
func Scale(dst, src []byte, c byte) { library.GalMulSlice(c, src, dst) }

// Product sets out[j] to the sum over i of matrix[j*len(in)+i] times in[i].
// All symbols have one length, and no output overlaps an input.
func Product(out, in [][]byte, matrix []byte) {
	if len(out) == 0 {
		return
	}
	size := len(out[0])
	checkLengths(in, size)
	checkLengths(out, size)
	done := productFast(out, in, matrix)
	if done == size {
		return
	}
	for j, dst := range out {
		clear(dst[done:])
		for i, c := range matrix[j*len(in):][:len(in)] {
			MulAdd(dst[done:], in[i][done:], c)
		}
	}
}

// checkLengths keeps the assembly within bounds.
func checkLengths(symbols [][]byte, size int) {
	for _, s := range symbols {
		if len(s) != size {
			panic("gf256: symbols differ in length")
		}
	}
}
