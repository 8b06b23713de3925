// Package fec provides the forward error correction of FLUTE and MBMS:
// Compact No-Code (RFC 5445), Reed-Solomon (RFC 5510), Raptor (RFC 5053) and
// RaptorQ (RFC 6330).
//
// A [Policy] turns file sizes and an expected loss into a [Plan] for each file.
// Its [OTI] is what a receiver must be told, and gives the [Partition] of the
// file into source blocks. An [Encoder] makes the repair symbols of one block,
// and a [Decoder] rebuilds the source symbols that were lost.
//
// The package knows nothing of packets, files or time.
package fec
