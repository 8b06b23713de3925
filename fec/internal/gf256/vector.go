package gf256

import (
	"crypto/subtle"
	"encoding/binary"

	"github.com/klauspost/reedsolomon"
)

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

// Sum sets dst to the sum of terms, all of its length. With double, the first
// is multiplied by alpha. dst may be the first term, or the second of two.
func Sum(dst []byte, terms [][]byte, double bool) {
	if len(terms) == 0 {
		clear(dst)
		return
	}
	checkLengths(terms, len(dst))
	if done := sumFast(dst, terms, double); done < len(dst) {
		sumPortable(dst, terms, double, done)
	}
}

func sumPortable(dst []byte, terms [][]byte, double bool, from int) {
	dst = dst[from:]
	switch first := terms[0][from:]; {
	case len(terms) == 1 && double:
		Scale(dst, first, 2)
		return
	case len(terms) == 1:
		copy(dst, first)
		return
	case double:
		doubleAdd(dst, first, terms[1][from:])
	default:
		subtle.XORBytes(dst, first, terms[1][from:])
	}
	for _, term := range terms[2:] {
		subtle.XORBytes(dst, dst, term[from:])
	}
}

// doubleAdd sets dst to alpha times a, plus b.
func doubleAdd(dst, a, b []byte) {
	word, i := binary.LittleEndian, 0
	for ; i+8 <= len(dst); i += 8 {
		word.PutUint64(dst[i:], Double8(word.Uint64(a[i:]))^word.Uint64(b[i:]))
	}
	for ; i < len(dst); i++ {
		dst[i] = Mul(a[i], 2) ^ b[i]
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
