// Compare measures Flutecast beside other multicast file tools, on a closed LAN
// of network namespaces, and checks every copy byte by byte.
//
//	go run ./benchmarks/compare -json results.json
//	go run ./benchmarks/compare -rows shaped -runs 1 -scaling=false
//	go run ./benchmarks/compare -from results.json -svg chart.svg
//
// It needs Linux and root. docs/performance.md describes the method.
package main
