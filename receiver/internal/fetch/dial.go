package fetch

import (
	"cmp"
	"context"
	"net"
	"net/netip"
	"net/url"
	"strings"
	"time"
)

const (
	// dialTime bounds all the ways to one server together.
	dialTime = 6 * time.Second
	// deadAfter ends a connection whose other end acknowledges nothing, as after a change of either
	// address. A request for multicast repair would otherwise wait longer than its sender does.
	deadAfter = 8 * time.Second
)

type serversKey struct{}

// dialer finds a way to a sender whose advertised address may be of no use here.
type dialer struct{ iface string }

type way struct {
	host   string
	onLink bool // straight out of the interface, whatever the routes say
}

// ways lists the host itself, and for a Flutecast server then the address that its packets come from.
func (d dialer) ways(host string, servers Servers) []way {
	ways := []way{{host: d.zoned(host)}}
	sender := servers.Sender.Unmap()
	if !sender.IsValid() || sender.IsUnspecified() {
		return ways
	}
	source := d.zoned(sender.String())
	if base, err := url.Parse(servers.Base); source != ways[0].host && err == nil && strings.EqualFold(base.Hostname(), host) {
		ways = append(ways, way{host: source})
	}
	if ways[len(ways)-1].host == source && canBindToDevice && d.iface != "" && !sender.IsLoopback() {
		ways = append(ways, way{host: source, onLink: true})
	}
	return ways
}

// zoned gives a link-local address this machine's zone: no other means anything here.
func (d dialer) zoned(host string) string {
	if addr, err := netip.ParseAddr(host); err == nil && addr.Is6() && addr.IsLinkLocalUnicast() && d.iface != "" {
		return addr.WithZone(d.iface).String()
	}
	return host
}

func (d dialer) dial(ctx context.Context, network, address string) (net.Conn, error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	servers, _ := ctx.Value(serversKey{}).(Servers)
	ways := d.ways(host, servers)
	var first error
	for _, w := range ways {
		plain := net.Dialer{Timeout: dialTime / time.Duration(len(ways))}
		if w.onLink {
			plain.Control = bindToDevice(d.iface)
		}
		conn, err := plain.DialContext(ctx, network, net.JoinHostPort(w.host, port))
		if err == nil {
			watch(conn.(*net.TCPConn), deadAfter)
			return conn, nil
		}
		first = cmp.Or(first, err)
	}
	return nil, first
}

// watch has a connection fail once its peer has been unreachable for limit. Where
// the system lacks an option, the requests' own time limits remain.
func watch(conn *net.TCPConn, limit time.Duration) {
	const probes = 4
	_ = conn.SetKeepAliveConfig(net.KeepAliveConfig{Enable: true, Idle: limit / 2, Interval: limit / 2 / probes, Count: probes})
	limitUnacknowledged(conn, limit)
}
