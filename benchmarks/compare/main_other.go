//go:build !linux

package main

import "log"

func main() { log.Fatal("compare needs Linux, for its network namespaces") }
