package tally

// bits is a set of TOIs. They are mostly consecutive, but may start anywhere.
type bits map[uint64]uint64

func (b bits) has(n uint64) bool { return b[n/64]>>(n%64)&1 != 0 }

// set puts n in or takes it out, and returns by how much that changed the size.
func (b bits) set(n uint64, in bool) int {
	if b.has(n) == in {
		return 0
	}
	if b[n/64] ^= 1 << (n % 64); in {
		return 1
	}
	if b[n/64] == 0 {
		delete(b, n/64)
	}
	return -1
}
