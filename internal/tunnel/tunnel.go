// Package tunnel sends whole multicast IP packets inside unicast UDP, with no
// header between. MB2-U, Nmb9, and SGi-mb without SYNC all have this form.
package tunnel

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync"

	"example.com/flutecast/internal/ippacket"
	"example.com/flutecast/internal/mcast"
)

// ParseEndpoint reads the address and port of a tunnel's far end.
func ParseEndpoint(text string) (netip.AddrPort, error) {
	endpoint, err := netip.ParseAddrPort(strings.TrimSpace(text))
	if err != nil {
		return endpoint, fmt.Errorf("%q is not an IP address and port such as 192.0.2.7:5000", text)
	}
	endpoint = netip.AddrPortFrom(endpoint.Addr().Unmap(), endpoint.Port())
	return endpoint, checkEndpoint(endpoint)
}

func checkEndpoint(endpoint netip.AddrPort) error {
	if addr := endpoint.Addr(); addr.IsMulticast() || addr.IsUnspecified() || endpoint.Port() == 0 {
		return fmt.Errorf("a tunnel ends at one host and port, which %v is not", endpoint)
	}
	return nil
}

// MaxDatagram returns the largest UDP payload for a group whose outer packet fits
// the MTU. With no endpoint, that is the packet itself.
func MaxDatagram(endpoint netip.AddrPort, group netip.Addr, mtu int) (int, error) {
	if !endpoint.IsValid() {
		return mcast.MaxDatagram(group, mtu)
	}
	if !group.IsMulticast() {
		return 0, fmt.Errorf("a tunnel carries multicast, and %v is no group", group)
	}
	outer, err := mcast.MaxDatagram(endpoint.Addr(), mtu)
	return outer - ippacket.Overhead(group), cmp.Or(checkEndpoint(endpoint), err)
}

// Open returns a socket to the endpoint, for packets that are already whole. Without
// cfg.Interface it takes the routing table's. The TTL is for inner packets, so it does not apply.
func Open(endpoint netip.AddrPort, cfg mcast.SenderConfig) (*mcast.Sender, error) {
	if err := checkEndpoint(endpoint); err != nil {
		return nil, err
	}
	if cfg.Interface == "" {
		probe, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(endpoint)) // sends nothing
		if err != nil {
			return nil, fmt.Errorf("no route for the tunnel: %w", err)
		}
		cfg.Interface = probe.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap().String()
		probe.Close()
	}
	cfg.Dest, cfg.TTL = endpoint, 0
	return mcast.Dial(cfg)
}

// Socket sends datagrams to one destination, as an [mcast.Sender] does.
type Socket interface {
	Write(buf []byte, lengths []int) error
	MaxDatagram() int
	Source() netip.AddrPort
	Dest() netip.AddrPort
	Mode() string
	Err() error
	Close() error
}

// wrapper is the Socket of a tunnel.
type wrapper struct {
	*mcast.Sender
	group netip.AddrPort
	other netip.Addr // the inner source, where the group's IP version is not the tunnel's

	mu      sync.Mutex
	flow    ippacket.Flow
	packets []byte
	lengths []int
}

// Dial opens a socket for cfg.Dest: through a tunnel, or with no endpoint a plain
// one. The MTU is that of the outer packets.
func Dial(endpoint netip.AddrPort, cfg mcast.SenderConfig) (_ Socket, err error) {
	if !endpoint.IsValid() {
		plain, err := mcast.Dial(cfg)
		if err != nil {
			return nil, err
		}
		return plain, nil
	}
	group := netip.AddrPortFrom(cfg.Dest.Addr().Unmap().WithZone(""), cfg.Dest.Port())
	_, unfit := MaxDatagram(endpoint, group.Addr(), cmp.Or(cfg.MTU, mcast.DefaultMTU))
	if err := cmp.Or(mcast.CheckHeader(group, cfg.TTL, cfg.DSCP), unfit); err != nil {
		return nil, err
	}
	s := &wrapper{group: group, flow: ippacket.Flow{Dest: group, TTL: cmp.Or(cfg.TTL, 1), DSCP: cfg.DSCP}}
	if s.Sender, err = Open(endpoint, cfg); err != nil {
		return nil, err
	}
	if outer := s.Sender.Source().Addr(); outer.Is4() != group.Addr().Is4() {
		if s.other = sibling(outer); !s.other.IsValid() {
			s.Close()
			return nil, fmt.Errorf("the interface of %v has no address from which to send to %v", outer, group.Addr())
		}
	}
	return s, nil
}

// sibling returns an address of the other IP version on the same interface.
func sibling(addr netip.Addr) netip.Addr {
	interfaces, _ := net.Interfaces() // without them there is none
	for _, ifi := range interfaces {
		var here bool
		var best netip.Addr
		addrs, _ := ifi.Addrs()
		for _, a := range addrs {
			prefix, _ := netip.ParsePrefix(a.String())
			here = here || prefix.Addr() == addr
			if prefix.IsValid() && prefix.Addr().Is4() != addr.Is4() && !best.IsGlobalUnicast() {
				best = prefix.Addr()
			}
		}
		if here {
			return best
		}
	}
	return netip.Addr{}
}

// Write wraps the datagrams that lie end to end in buf. Those of equal length
// stay so, and the socket can batch them as before.
func (s *wrapper) Write(buf []byte, lengths []int) error {
	if err := mcast.CheckBatch(buf, lengths, s.MaxDatagram()); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.flow.Source, s.packets, s.lengths = s.Source(), s.packets[:0], s.lengths[:0]
	for _, n := range lengths {
		before := len(s.packets)
		s.packets, buf = s.flow.Append(s.packets, buf[:n]), buf[n:]
		s.lengths = append(s.lengths, len(s.packets)-before)
	}
	return s.Sender.Write(s.packets, s.lengths)
}

// MaxDatagram returns the largest UDP payload whose outer packet fits the MTU.
func (s *wrapper) MaxDatagram() int {
	return s.Sender.MaxDatagram() - ippacket.Overhead(s.group.Addr())
}

// Source returns the address in the inner packets.
func (s *wrapper) Source() netip.AddrPort {
	outer := s.Sender.Source()
	return netip.AddrPortFrom(cmp.Or(s.other, outer.Addr()), outer.Port())
}

// Dest returns the group.
func (s *wrapper) Dest() netip.AddrPort { return s.group }
