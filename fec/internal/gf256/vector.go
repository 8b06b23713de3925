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
	for j, dst := range out {
		clear(dst)
		for i, c := range matrix[j*len(in):][:len(in)] {
			MulAdd(dst, in[i], c)
		}
	}
}
