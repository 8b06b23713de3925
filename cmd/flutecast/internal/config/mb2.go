package config

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"example.com/flutecast/bmsc"
	"example.com/flutecast/internal/units"
)

// MB2 is the bmsc.mb2 section. bmsc.MB2 describes its fields.
type MB2 struct {
	Listen string    `yaml:"listen"`
	Realm  string    `yaml:"realm"`
	Host   string    `yaml:"host"`
	Peers  []MB2Peer `yaml:"peers"`
	Agents []MB2Peer `yaml:"agents"`

	Address      address        `yaml:"address"`
	Ports        portRange      `yaml:"ports"`
	MaxTMGIs     int            `yaml:"max-tmgis"`
	TMGILifetime units.Duration `yaml:"tmgi-lifetime"`
	Heartbeat    units.Duration `yaml:"heartbeat"`
}

// MB2Peer is a peer or an agent.
type MB2Peer struct {
	Host      string    `yaml:"host"`
	Addresses []network `yaml:"addresses"`
}

type address netip.Addr

func (a *address) UnmarshalText(text []byte) error {
	parsed, err := netip.ParseAddr(string(text))
	if *a = address(parsed); err != nil {
		return fmt.Errorf("%q is not an IP address", text)
	}
	return nil
}

// network is a range of addresses, or one.
type network netip.Prefix

func (n *network) UnmarshalText(text []byte) error {
	prefix, err := netip.ParsePrefix(string(text))
	if addr, notAddr := netip.ParseAddr(string(text)); notAddr == nil {
		prefix, err = addr.Unmap().Prefix(addr.Unmap().BitLen())
	}
	if *n = network(prefix); err != nil {
		return fmt.Errorf("%q is neither an IP address nor a range such as 10.20.0.0/16", text)
	}
	return nil
}

func prefixes(networks []network) (list []netip.Prefix) {
	for _, n := range networks {
		if netip.Prefix(n).IsValid() { // not an empty item
			list = append(list, netip.Prefix(n))
		}
	}
	return list
}

type portRange struct{ first, last uint16 }

func (r *portRange) UnmarshalText(text []byte) error {
	from, to, isRange := strings.Cut(string(text), "-")
	if !isRange {
		to = from
	}
	first, badFirst := strconv.ParseUint(strings.TrimSpace(from), 10, 16)
	last, badLast := strconv.ParseUint(strings.TrimSpace(to), 10, 16)
	if *r = (portRange{uint16(first), uint16(last)}); badFirst != nil || badLast != nil || first == 0 || last < first {
		return fmt.Errorf("%q is not a range of ports such as 25000-25999", text)
	}
	return nil
}

func (m *MB2) config() *bmsc.MB2 {
	if m == nil {
		return nil
	}
	return &bmsc.MB2{
		Listen: m.Listen, Realm: m.Realm, Host: m.Host, Peers: mb2Peers(m.Peers), Agents: mb2Peers(m.Agents),
		Address: netip.Addr(m.Address), FirstPort: m.Ports.first, LastPort: m.Ports.last,
		MaxTMGIs: m.MaxTMGIs, TMGILifetime: time.Duration(m.TMGILifetime), Heartbeat: time.Duration(m.Heartbeat),
	}
}

func mb2Peers(list []MB2Peer) (peers []bmsc.MB2Peer) {
	for _, p := range list {
		peers = append(peers, bmsc.MB2Peer{Host: p.Host, Addresses: prefixes(p.Addresses)})
	}
	return peers
}

func (m *MB2) validate(d *decoder) {
	if m == nil {
		return
	}
	if m.Listen != "" {
		d.check("bmsc.mb2.listen", CheckListen(m.Listen))
	}
	d.check("bmsc.mb2", m.config().Validate())
}
