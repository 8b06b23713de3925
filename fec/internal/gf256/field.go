// Package gf256 is arithmetic in GF(2^8) with the polynomial 0x11D, the field
// of both Reed-Solomon (RFC 5510 §8.1) and RaptorQ (RFC 6330 §5.7), on single
// elements and on whole symbols.
package gf256

// Order is the number of non-zero elements.
const Order = 255

// powers is long enough for the sum of three logarithms.
var powers, logs = func() (powers [1024]byte, logs [256]byte) {
	x := 1
	for i := range powers {
		powers[i] = byte(x)
		if i < Order {
			logs[x] = byte(i)
		}
		if x <<= 1; x > 0xff {
			x ^= 0x11d
		}
	}
	return powers, logs
}()

// Exp returns alpha to the power n, for 0 <= n < 1024.
func Exp(n int) byte { return powers[n&1023] }

// Log returns the logarithm of a. It returns 0 for 0, so that a sum of
// logarithms passes over a zero factor.
func Log(a byte) int { return int(logs[a]) }

// Mul returns a times b.
func Mul(a, b byte) byte {
	if a == 0 || b == 0 {
		return 0
	}
	return Exp(Log(a) + Log(b))
}

// Inv returns the inverse of a, which must not be 0.
func Inv(a byte) byte { return Exp(Order - Log(a)) }

// Double8 multiplies each of eight packed elements by alpha, which is 2.
func Double8(x uint64) uint64 {
	const topBits = 0x8080808080808080
	return (x&^topBits)<<1 ^ (x&topBits)>>7*0x1d
}
