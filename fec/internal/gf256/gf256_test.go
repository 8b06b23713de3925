package gf256

import (
	"bytes"
	"math/rand/v2"
	"testing"
)

// slowMul multiplies polynomials a bit at a time.
func slowMul(a, b byte) (product byte) {
	for ; b != 0; b >>= 1 {
		product ^= a * (b & 1)
		a = a<<1 ^ a>>7*0x1d
	}
	return product
}

func TestField(t *testing.T) {
	for i := range 1 << 16 {
		a, b := byte(i>>8), byte(i)
		if Mul(a, b) != slowMul(a, b) {
			t.Fatalf("%d * %d = %d, want %d", a, b, Mul(a, b), slowMul(a, b))
		}
		if a != 0 && slowMul(a, Inv(a)) != 1 {
			t.Fatalf("1 / %d is not %d", a, Inv(a))
		}
		if got := Double8(uint64(i) << 48); got != uint64(slowMul(a, 2))<<56|uint64(slowMul(b, 2))<<48 {
			t.Fatalf("Double8 of %04x is %x", i, got)
		}
	}
}

func TestProduct(t *testing.T) {
	rng := rand.NewChaCha8([32]byte{})
	random := func(n int) []byte {
		b := make([]byte, n)
		_, _ = rng.Read(b)
		return b
	}
	for _, size := range []int{1, 31, 63, 64, 65, 191, 256, 257, 1400, 1408} {
		for outputs := 1; outputs <= 9; outputs++ {
			in, out := make([][]byte, 1+outputs*size%23), make([][]byte, outputs)
			for i := range in {
				in[i] = random(size)
			}
			// The bytes between the outputs must stay as they are.
			const gap = 300
			got, matrix := random(outputs*(size+gap)), random(outputs*len(in))
			want := bytes.Clone(got)
			for j := range out {
				start := j * (size + gap)
				out[j] = got[start:][:size]
				for b := range size {
					want[start+b] = 0
					for i := range in {
						want[start+b] ^= Mul(matrix[j*len(in)+i], in[i][b])
					}
				}
			}
			if Product(out, in, matrix); !bytes.Equal(got, want) {
				t.Fatalf("wrong product of %d by %d symbols of %d bytes", outputs, len(in), size)
			}
		}
	}
}
