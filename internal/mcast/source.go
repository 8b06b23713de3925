package mcast

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"syscall"
)

// source picks the address to send from. Receivers know a session by that address,
// so current is kept for as long as it serves.
func (cfg SenderConfig) source(on link, current netip.Addr) (netip.Addr, error) {
	dest := cfg.Dest.Addr()
	named, _ := netip.ParseAddr(cfg.Interface)
	named = named.WithZone("")
	candidates := slices.DeleteFunc(slices.Clone(on.addrs), func(a netip.Addr) bool { return a.Is4() != dest.Is4() })
	rank := func(a netip.Addr) int {
		switch {
		case a == named:
			return 0
		case a == cfg.Prefer:
			return 1
		case a.IsLinkLocalUnicast(): // it does not cross routers
			return 4
		case a == current:
			return 2
		}
		return 3
	}
	slices.SortStableFunc(candidates, func(a, b netip.Addr) int { return cmp.Compare(rank(a), rank(b)) })
	if !dest.IsMulticast() && !isLoopback(on.Interface) && (len(candidates) == 0 || rank(candidates[0]) > 2) {
		// Of several addresses, the routing table knows the one that the host can answer.
		switch routed, err := routedSource(cfg.Dest, on.Interface); {
		case err != nil && canPin:
			return netip.Addr{}, fmt.Errorf("interface %s has no way to %v: %w", on.Name, dest, err)
		case err == nil && !routed.IsUnspecified() && (canPin || isLocal(dest) || slices.Contains(candidates, routed)):
			return routed, nil
		}
	}
	err := fmt.Errorf("interface %s has no IPv%s address", on.Name, network(dest)[3:])
	for _, a := range candidates {
		if a == current {
			return a, nil
		}
		if err = canBind(a, on.Interface); !addressGone(err) {
			return a, nil // any other fault shows when the socket is opened
		}
		err = fmt.Errorf("the address of interface %s is not ready: %w", on.Name, err)
	}
	return netip.Addr{}, err
}

// routedSource asks the routing table. Connecting a UDP socket sends nothing.
func routedSource(dest netip.AddrPort, ifi *net.Interface) (netip.Addr, error) {
	dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) error { return confine(raw, dest.Addr(), ifi) }}
	probe, err := dialer.Dial(network(dest.Addr()), withZone(dest, ifi).String())
	if err != nil {
		return netip.Addr{}, err
	}
	defer probe.Close()
	return bare(localAddr(probe)).Addr(), nil
}

// confine keeps a socket's unicast on an interface, whatever the routing table prefers.
func confine(raw syscall.RawConn, dest netip.Addr, ifi *net.Interface) error {
	if dest.IsMulticast() || isLoopback(ifi) || isLocal(dest) {
		return nil
	}
	var err error
	return cmp.Or(raw.Control(func(fd uintptr) { err = pin(int(fd), dest, ifi) }), err)
}

// isLocal reports whether what is sent to addr stays on this machine.
func isLocal(addr netip.Addr) bool {
	all, _ := net.InterfaceAddrs() // without them, the socket is confined
	return addr.IsLoopback() || !addr.IsLinkLocalUnicast() && slices.ContainsFunc(all, func(a net.Addr) bool {
		prefix, err := netip.ParsePrefix(a.String())
		return err == nil && prefix.Addr() == addr
	})
}

func localAddr(conn net.Conn) netip.AddrPort {
	addr, _ := conn.LocalAddr().(*net.UDPAddr)
	return unmap(addr.AddrPort())
}
