// Package lan builds a closed Ethernet of Linux network namespaces, for tests and
// benchmarks: hosts on a bridge, with an MTU of 1500 and no way out.
//
// The namespaces have no names. Each is held by one thread of this process, so
// nothing is left behind however the process ends. It needs CAP_SYS_ADMIN, ip,
// nft for loss, and tc for links of a set rate.
package lan
