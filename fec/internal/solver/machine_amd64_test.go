//go:build !noasm

package solver

import "testing"

func TestMachineWithoutAVX2(t *testing.T) {
	defer func(avx2 bool) { useAVX2 = avx2 }(useAVX2)
	useAVX2 = false
	TestMachineSumsMultiples(t)
}
