// Package core tests the built program against other people's Diameter nodes,
// N5 types and decoders. It has only tests, which run on Linux, each in a network of its own.
package core
