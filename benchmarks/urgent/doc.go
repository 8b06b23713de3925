// Urgent measures how long an MCData emergency takes while everything else goes
// wrong: large files fill the links, a tenth of the members are out of reach and
// the BM-SC is hung. It runs the flutecast command on a closed LAN of network
// namespaces, and fails if the 99th percentile is above 250 ms.
//
//	go build -o flutecast ./cmd/flutecast && go run ./benchmarks/urgent -binary ./flutecast
//
// It needs Linux and root. docs/performance.md describes the method.
package main
