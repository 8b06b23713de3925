//go:build !amd64 || noasm

package gf256

func productFast(_, _ [][]byte, _ []byte) (done int) { return 0 }

func sumFast(_ []byte, _ [][]byte, _ bool) (done int) { return 0 }
