//go:build !amd64 || noasm

package gf256

func productFast(_, _ [][]byte, _ []byte) (done int) { return 0 }
