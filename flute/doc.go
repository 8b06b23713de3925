// Package flute implements FLUTE versions 1 and 2 (RFC 3926, RFC 6726) over ALC
// and LCT, and the download profile of 3GPP TS 26.346.
//
// [Sender] and [Receiver] are state machines: datagrams and the time come and go
// as arguments, so they run the same on a socket, a capture or in a test.
// Neither is safe for concurrent use. Package receiver turns sessions into
// files on disk.
package flute

// Namespace is the XML namespace of Flutecast's extensions to the FDT.
const Namespace = "urn:flutecast:fdt:1"
