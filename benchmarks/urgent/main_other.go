//go:build !linux

package main

import "log"

func main() { log.Fatal("urgent needs Linux, for its network namespaces") }
