package solver

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"example.com/flutecast/fec/internal/gf256"
)

func TestMachineSumsMultiples(t *testing.T) {
	rng := rand.NewChaCha8([32]byte{})
	var m Machine
	for _, size := range []int{1, 63, 64, 65, 200} {
		for _, symbols := range []int{1, 4, 5, 32, 33, 100} {
			in, factors := make([]byte, symbols*size), make([]byte, symbols)
			_, _ = rng.Read(in)
			_, _ = rng.Read(factors)
			got, want := make([]byte, size), make([]byte, size)
			var sum []multiple
			for i, factor := range factors {
				sum = append(sum, multiple{symbolSlot(int32(i)), factor})
				gf256.MulAdd(want, in[i*size:][:size], factor)
			}
			s := Schedule{slots: 1}
			s.beginMultiples(0, sum)
			s.end()
			s.Output(symbols, []int32{0})

			m.Bind(size, in)
			m.BindOutput(size, got)
			if m.Run(size, &s); !bytes.Equal(got, want) {
				t.Errorf("wrong sum of %d symbols of %d bytes", symbols, size)
			}
		}
	}
}
