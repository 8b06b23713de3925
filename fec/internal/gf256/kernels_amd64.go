//go:build !noasm

package gf256

import "golang.org/x/sys/cpu"

// The library exports only kernels that take one input and one output, and so
// load and store the output for every term. These keep sums in registers.
var (
	useAVX2 = cpu.X86.HasAVX2
	useGFNI = cpu.X86.HasAVX512F && cpu.X86.HasAVX512BW && cpu.X86.HasAVX512GFNI
)

// affine[c] is multiplication by c as the bit matrix that GF2P8AFFINEQB takes.
// nibbles[c] is c times each low half of a byte, then each high half.
var affine, nibbles = func() (affine [256]uint64, nibbles [256][32]byte) {
	for c := range 256 {
		for in := range 8 {
			product := Mul(byte(c), 1<<in)
			for out := range 8 {
				affine[c] |= uint64(product>>out&1) << (8*(7-out) + in)
			}
		}
		for x := range byte(16) {
			nibbles[c][x], nibbles[c][16+x] = Mul(byte(c), x), Mul(byte(c), x<<4)
		}
	}
	return affine, nibbles
}()

// tile is four outputs of a Product, and their rows of the matrix.
type tile struct {
	out, rows [4]*byte
}

// productFast does the first bytes of every output, and returns how many.
func productFast(out, in [][]byte, matrix []byte) (done int) {
	size, chunk := len(out[0]), 256
	switch {
	case len(in) == 0 || !useGFNI && (!useAVX2 || size < 64):
		return 0
	case !useGFNI:
		chunk = 64
	}
	// A chunk of all the inputs stays in the cache for every tile.
	for offset := 0; offset < size; offset += chunk {
		for first := 0; first < len(out); first += 4 {
			var t tile
			for i := range t.out {
				j := min(first+i, len(out)-1) // A short tile does its last output again.
				t.out[i], t.rows[i] = &out[j][0], &matrix[j*len(in):][:len(in)][0]
			}
			if useGFNI {
				masks := byteMasks(size - offset)
				productGFNI(&t, in, offset, &masks, &affine)
			} else {
				productAVX2(&t, in, min(offset, size-chunk), &nibbles) // The last chunk may overlap.
			}
		}
	}
	return size
}

// byteMasks selects the first n of 256 bytes.
func byteMasks(n int) (masks [4]uint64) {
	for i := range masks {
		masks[i] = 1<<max(n-64*i, 0) - 1
	}
	return masks
}

//go:noescape
func productGFNI(t *tile, in [][]byte, offset int, masks *[4]uint64, affine *[256]uint64)

//go:noescape
func productAVX2(t *tile, in [][]byte, offset int, nibbles *[256][32]byte)
