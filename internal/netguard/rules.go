package netguard

import (
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

var (
	loopback = prefixes("127.0.0.0/8", "::1/128")
	// Link-local ranges, and the cloud metadata services that lie outside them.
	linkLocal = prefixes("169.254.0.0/16", "fe80::/10", "fd00:ec2::254/128", "100.100.100.200/32")
	// No server lives here, and the unspecified addresses lead to loopback.
	unusable = prefixes("0.0.0.0/8", "224.0.0.0/3", "::/128", "ff00::/8")
	nat64    = netip.MustParsePrefix("64:ff9b::/96")

	hostName = regexp.MustCompile(`^(\*\.)?([a-z0-9_-]+\.)*[a-z0-9_-]*[a-z][a-z0-9_-]*$`)
)

func prefixes(list ...string) []netip.Prefix {
	var out []netip.Prefix
	for _, s := range list {
		out = append(out, netip.MustParsePrefix(s))
	}
	return out
}

func find(list []netip.Prefix, addr netip.Addr) (netip.Prefix, bool) {
	if i := slices.IndexFunc(list, func(p netip.Prefix) bool { return p.Contains(addr) }); i >= 0 {
		return list[i], true
	}
	return netip.Prefix{}, false
}

// canonical undoes the ways of writing one address as another.
func canonical(addr netip.Addr) netip.Addr {
	addr = addr.WithZone("").Unmap()
	if nat64.Contains(addr) {
		return netip.AddrFrom4([4]byte(addr.AsSlice()[12:]))
	}
	return addr
}

func canonicalName(host string) string { return strings.TrimSuffix(strings.ToLower(host), ".") }

// rule is one entry of the allow-list: a name or a network, and perhaps a port.
type rule struct {
	name    string
	network netip.Prefix
	port    uint16
}

// CheckEntry reports whether text can stand in Config.Allow.
func CheckEntry(text string) error {
	_, err := parseRule(text)
	return err
}

func parseRule(text string) (rule, error) {
	var r rule
	host := strings.TrimSpace(text)
	if network, err := netip.ParsePrefix(host); err == nil {
		return rule{network: network.Masked()}, nil
	}
	if h, p, err := net.SplitHostPort(host); err == nil {
		if port, err := strconv.ParseUint(p, 10, 16); err == nil && port > 0 {
			host, r.port = h, uint16(port)
		}
	}
	if addr, err := netip.ParseAddr(strings.Trim(host, "[]")); err == nil {
		addr = canonical(addr)
		r.network = netip.PrefixFrom(addr, addr.BitLen())
		return r, nil
	}
	if r.name = canonicalName(host); !hostName.MatchString(r.name) {
		return r, fmt.Errorf("%q is not a host, *.domain, address or network; write files.example.org, 10.1.2.3:8443 or 10.0.0.0/8", text)
	}
	return r, nil
}

func (r rule) coversPort(port uint16) bool { return r.port == 0 || r.port == port }

func (r rule) coversName(name string) bool {
	if domain, wild := strings.CutPrefix(r.name, "*"); wild {
		return strings.HasSuffix(name, domain)
	}
	return r.name != "" && r.name == name
}

// checkAddress judges an address that the name (empty for a literal) led to.
func (g *Guard) checkAddress(name string, to netip.AddrPort) error {
	addr := canonical(to.Addr())
	if slices.Contains(g.self(), netip.AddrPortFrom(addr, to.Port())) {
		return nil
	}
	if _, bad := find(unusable, addr); bad {
		return refusef("%s is not a unicast address", addr)
	}
	closed, isClosed := find(linkLocal, addr)
	kind := "link-local"
	if p, ok := find(loopback, addr); ok && !g.loopback {
		closed, isClosed, kind = p, true, "loopback"
	}
	for _, r := range g.rules {
		if !r.coversPort(to.Port()) {
			continue
		}
		// A closed range opens only to an entry that lies within it: neither to
		// 0.0.0.0/0 nor to a name, whose owner can point it anywhere.
		byAddress := r.network.Contains(addr) && (!isClosed || r.network.Bits() >= closed.Bits())
		byName := r.coversName(name) && (!isClosed || name == "localhost" && addr.IsLoopback())
		if byAddress || byName {
			return nil
		}
	}
	switch {
	case isClosed:
		return refusef("%s is a %s address, and the allow-list does not name it", addr, kind)
	case len(g.rules) > 0:
		return refusef("%s is not on the allow-list", to)
	}
	return nil
}

// checkName refuses a name that no address could make acceptable.
func (g *Guard) checkName(name string, port uint16) error {
	possible := func(r rule) bool { return r.coversPort(port) && (r.network.IsValid() || r.coversName(name)) }
	ours := func(self netip.AddrPort) bool { return self.Port() == port }
	if len(g.rules) == 0 || slices.ContainsFunc(g.rules, possible) || slices.ContainsFunc(g.self(), ours) {
		return nil
	}
	return refusef("%s:%d is not on the allow-list", name, port)
}
