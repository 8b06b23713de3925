//go:build !noasm

package gf256

import "testing"

func TestProductOnOlderProcessors(t *testing.T) {
	defer func(gfni, avx2 bool) { useGFNI, useAVX2 = gfni, avx2 }(useGFNI, useAVX2)
	useGFNI = false
	t.Run("without GFNI", TestProduct)
	useAVX2 = false
	t.Run("without AVX2", TestProduct)
}
