package lan

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
)

// headers is the Ethernet, IPv4 and UDP bytes of a datagram.
const headers = 42

func (h *Host) proc(name string) string {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/self/task/%d/net/%s", h.thread, name))
	return string(text)
}

// counter reads a table that has a line of names above each line of values.
func (h *Host) counter(file, protocol, name string) int64 {
	column := -1
	for line := range strings.Lines(h.proc(file)) {
		fields := strings.Fields(line)
		if fields[0] != protocol+":" {
			continue
		}
		if column >= 0 {
			n, _ := strconv.ParseInt(fields[column], 10, 64)
			return n
		}
		column = slices.Index(fields, name)
	}
	return 0
}

// Listens reports whether the host has a UDP socket on a port, and, if the
// address is a group, has joined it.
func (h *Host) Listens(addr netip.AddrPort) bool {
	group := fmt.Sprintf("%08X", binary.NativeEndian.Uint32(addr.Addr().AsSlice()))
	return strings.Contains(h.proc("udp")+h.proc("udp6"), fmt.Sprintf(":%04X ", addr.Port())) &&
		(!addr.Addr().IsMulticast() || strings.Contains(h.proc("igmp"), group))
}

// WireBytes returns the bytes of the Ethernet frames that host 0 has sent.
func (l *LAN) WireBytes() int64 {
	var sent int64
	for line := range strings.Lines(l.Hosts[0].proc("dev")) {
		if counters, ok := strings.CutPrefix(strings.TrimSpace(line), Interface+":"); ok {
			sent, _ = strconv.ParseInt(strings.Fields(counters)[8], 10, 64)
		}
	}
	// The interface counts one set of headers for a GSO batch. The switch's own IP
	// layer hears all multicast, and counts both the batches and their packets.
	packets := l.bridge.counter("netstat", "IpExt", "InNoECTPkts")
	return sent + headers*max(packets-l.bridge.counter("snmp", "Ip", "InReceives"), 0)
}

// KernelDrops returns how many datagrams or batches found a socket's buffer
// full, on all hosts together.
func (l *LAN) KernelDrops() (drops int64) {
	for _, h := range l.Hosts {
		drops += h.counter("snmp", "Udp", "RcvbufErrors")
	}
	return drops
}
