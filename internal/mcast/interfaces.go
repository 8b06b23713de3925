package mcast

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"text/tabwriter"

	"example.com/flutecast/internal/standin"
)

// DescribeInterfaces lists this machine's interfaces, one a line, for a user
// who has to choose.
func DescribeInterfaces() string {
	all, err := net.Interfaces()
	if err != nil {
		return "  cannot list the interfaces: " + err.Error()
	}
	var out strings.Builder
	table := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
	for _, ifi := range all {
		state := "up"
		switch {
		case ifi.Flags&net.FlagUp == 0:
			state = "down"
		case isLoopback(&ifi):
			state = "this machine only"
		case ifi.Flags&net.FlagMulticast == 0:
			state = "no multicast"
		case ifi.Flags&net.FlagRunning == 0:
			state = "no link"
		}
		fmt.Fprintf(table, "  %s\t%s\tMTU %d\t%s\n", ifi.Name, state, ifi.MTU, strings.Trim(fmt.Sprint(addresses(&ifi)), "[]"))
	}
	_ = table.Flush() // a strings.Builder cannot fail
	return strings.TrimRight(out.String(), " \n")
}

// CheckInterface returns the error that Dial and Listen would give for an interface that is missing or down.
func CheckInterface(name string) error {
	_, err := findInterface(name)
	return err
}

// CheckLink is CheckInterface, and also fails for an interface whose cable is out.
func CheckLink(name string) error {
	ifi, err := findInterface(name)
	if err == nil && name != "" && ifi.Flags&net.FlagRunning == 0 {
		return fmt.Errorf("interface %s has no link", ifi.Name)
	}
	return err
}

// findInterface takes an interface's name or one of its addresses. The empty
// name is loopback.
func findInterface(name string) (*net.Interface, error) {
	if host := standin.Find(name); host != nil {
		return simulatedLink(host).Interface, nil
	}
	all, err := net.Interfaces()
	if err != nil {
		return nil, fmt.Errorf("list the interfaces: %w", err)
	}
	addr, notAddr := netip.ParseAddr(name)
	i := slices.IndexFunc(all, func(ifi net.Interface) bool {
		return ifi.Name == name || (name == "" && isLoopback(&ifi)) ||
			(notAddr == nil && slices.Contains(addresses(&ifi), addr.WithZone("")))
	})
	switch {
	case i < 0 && name == "":
		return nil, errors.New("this machine has no loopback interface")
	case i < 0:
		return nil, fmt.Errorf("no interface %q; this machine has:\n%s", name, DescribeInterfaces())
	case all[i].Flags&net.FlagUp == 0:
		return nil, fmt.Errorf("interface %s is down", all[i].Name)
	}
	return &all[i], nil
}

func isLoopback(ifi *net.Interface) bool { return ifi.Flags&net.FlagLoopback != 0 }

func addresses(ifi *net.Interface) []netip.Addr {
	addrs, _ := readAddresses(ifi) // an interface that has just gone has none
	return addrs
}

func readAddresses(ifi *net.Interface) ([]netip.Addr, error) {
	if host := standin.Find(ifi.Name); host != nil {
		return simulatedLink(host).addrs, nil
	}
	prefixes, err := ifi.Addrs()
	var addrs []netip.Addr
	for _, p := range prefixes {
		if prefix, err := netip.ParsePrefix(p.String()); err == nil {
			addrs = append(addrs, prefix.Addr())
		}
	}
	return addrs, err
}

// withZone ties an IPv6 address of link scope or less to its interface.
func withZone(a netip.AddrPort, ifi *net.Interface) netip.AddrPort {
	addr := a.Addr()
	if addr.Is6() && addr.Zone() == "" &&
		(addr.IsLinkLocalUnicast() || addr.IsLinkLocalMulticast() || addr.IsInterfaceLocalMulticast()) {
		addr = addr.WithZone(ifi.Name)
	}
	return netip.AddrPortFrom(addr, a.Port())
}

// checkLoopback refuses an address that loopback cannot serve, or that would
// reach beyond this machine when no interface was named.
func checkLoopback(addr netip.Addr, ifi *net.Interface) error {
	switch {
	case !isLoopback(ifi) || addr.IsLoopback():
		return nil
	case !addr.IsMulticast():
		return fmt.Errorf("%v is not on loopback: name a network interface", addr)
	case addr.Is6() && !loopbackCarriesIPv6Multicast:
		return fmt.Errorf("loopback carries no IPv6 multicast on this system: name a network interface for %v, or use an IPv4 group", addr)
	}
	return nil
}
