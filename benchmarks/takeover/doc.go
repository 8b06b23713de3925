// Package takeover tries two servers that share a database and a bucket, behind HAProxy and on a
// closed network of its own. Under continuous pushes and MCData requests, it takes the active
// server away in turn by kill -9 with its cache wiped, by SIGSTOP and later SIGCONT, and by cutting
// it off from the database. It checks that
//
//   - every acknowledged file and message reaches every receiver, and no wrong file does,
//   - the provider is told of each file that it was sent, and has each receiver's report of it,
//   - on the wire, no TOI or FDT instance ID stands for two contents, and a deposed server is silent, and
//   - the receivers hear the new source address, with nobody restarting them.
//
// It is all tests, of which the default is one takeover of each kind:
//
//	go test ./benchmarks/takeover -v -timeout 30m -takeovers 50 -ready-within 5s
//
// Its benchmarks compare such a server with a single one. It needs Linux, root or a user
// namespace, ip, nft, haproxy, PostgreSQL and moto_server.
package takeover
