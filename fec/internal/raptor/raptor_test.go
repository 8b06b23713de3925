package raptor

import (
	"bytes"
	"errors"
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"

	"example.com/flutecast/fec/internal/gf256"
	"example.com/flutecast/fec/internal/solver"
)

// denseRows writes the Half or HDPC rows out as the RFCs define them.
func denseRows(c *code) [][]byte {
	n := c.kPrime + c.s
	rows := make([][]byte, c.h)
	for h := range rows {
		rows[h] = make([]byte, c.l)
		rows[h][n+h] = 1
		if c.scheme == RFC5053 {
			for i, j := uint(1), 0; j < n; i++ {
				if gray := i ^ i>>1; bits.OnesCount(gray) == (c.h+1)/2 {
					rows[h][j] = byte(gray >> h & 1)
					j++
				}
			}
			continue
		}
		for i := range n {
			first := int(raptorQRand(uint32(i+1), 6, uint32(c.h)))
			var mt byte
			if i == n-1 {
				mt = gf256.Exp(h)
			} else if h == first || h == (first+int(raptorQRand(uint32(i+1), 7, uint32(c.h-1)))+1)%c.h {
				mt = 1
			}
			for j := range i + 1 {
				rows[h][j] ^= gf256.Mul(mt, gf256.Exp((i-j)%gf256.Order))
			}
		}
	}
	return rows
}

// fullRank is plain Gaussian elimination on the dense rows and a system's own.
func fullRank(dense [][]byte, sys *solver.System) bool {
	var m [][]byte
	for i := range sys.Values {
		m = append(m, make([]byte, sys.Columns))
		for _, column := range sys.Rows.Row(i) {
			m[i][column] ^= 1
		}
	}
	for _, row := range dense {
		m = append(m, bytes.Clone(row))
	}
	for column := range sys.Columns {
		i := slices.IndexFunc(m, func(row []byte) bool { return row[column] != 0 })
		if i < 0 {
			return false
		}
		pivot := m[i]
		m = slices.Delete(m, i, i+1)
		for _, row := range m {
			gf256.MulAdd(row, pivot, gf256.Mul(row[column], gf256.Inv(pivot[column])))
		}
	}
	return true
}

// TS 26.346 §7.2.2 asks that every mathematically sufficient set be decoded.
func TestDecodesExactlyTheSufficientSets(t *testing.T) {
	const size, pool = 8, 300
	var c Coder
	for scheme, trials := range map[Scheme]int{RFC5053: 200, RFC6330: 500} {
		rng, failures := rand.New(rand.NewPCG(1, 2)), 0
		for _, k := range []int{4, 10, 19, 70} {
			source, repair := make([]byte, k*size), make([]byte, pool*size)
			_, _ = rand.NewChaCha8([32]byte{}).Read(source)
			if err := c.Encode(scheme, size, source, k, repair); err != nil {
				t.Fatal(err)
			}
			dense := denseRows(c.code(scheme, k))
			for range trials {
				missing := slices.Sorted(slices.Values(rng.Perm(k)[:1+rng.IntN(k)]))
				got := bytes.Clone(source)
				for _, esi := range missing {
					clear(got[esi*size:][:size])
				}
				var esis []int
				var symbols [][]byte
				for _, i := range rng.Perm(pool)[:len(missing)+rng.IntN(4)/3] {
					esis, symbols = append(esis, k+i), append(symbols, repair[i*size:][:size])
				}
				err := c.Decode(scheme, size, got, missing, esis, symbols)
				if enough := fullRank(dense, &c.system); enough != (err == nil) || enough && !bytes.Equal(got, source) {
					t.Fatalf("scheme %d, K=%d, missing %v, repair %v: full rank %t, error %v", scheme, k, missing, esis, enough, err)
				}
				if err != nil {
					failures++
				}
			}
		}
		if failures == 0 {
			t.Errorf("scheme %d: no trial had an insufficient set", scheme)
		}
	}
}

func TestLargestBlockWithoutSourceSymbols(t *testing.T) {
	for _, test := range []struct {
		name        string
		scheme      Scheme
		k, spare    int
		leastDegree int
		want        error
	}{
		{"Raptor", RFC5053, 8192, 30, 0, nil},
		{"RaptorQ", RFC6330, 56403, 2, 0, nil},
		{"symbols picked for their high degree", RFC6330, 56403, 2, 10, solver.ErrTooDense},
	} {
		t.Run(test.name, func(t *testing.T) {
			var c Coder
			var rows solver.Rows
			code := c.code(test.scheme, test.k)
			var missing, esis []int
			for esi := range test.k {
				missing = append(missing, esi)
			}
			for esi := test.k; len(esis) < test.k+test.spare; esi++ {
				rows.Reset()
				if code.addSymbol(&rows, code.repairISI(esi)); len(rows.Row(0)) >= test.leastDegree {
					esis = append(esis, esi)
				}
			}
			c.equate(code, missing, esis)
			if err := c.solver.Solve(&c.system, &c.schedule); !errors.Is(err, test.want) {
				t.Errorf("got %v, want %v", err, test.want)
			}
		})
	}
}

func TestP1IsPWhenPIsPrime(t *testing.T) {
	for k, want := range map[int]uint32{10: 11, 49: 11} { // P is 10, then 11.
		if got := new(Coder).code(RFC6330, k).prime; got != want {
			t.Errorf("K'=%d: P1 = %d, want %d", k, got, want)
		}
	}
}
