package mcast

import (
	"bytes"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"example.com/flutecast/internal/testenv"
)

// Two links, a0-a1 and b0-b1, with both ends here. The default route takes a0.
const topology = `link set lo up
link add a0 type veth peer name a1
link add b0 mtu 1400 type veth peer name b1 mtu 1400
addr add 10.1.0.1/24 dev a0
addr add 10.2.0.1/24 dev b0
addr add fd01::1/64 dev a0 nodad
addr add fd02::1/64 dev b0 nodad
link set a1 up
link set b1 up
link set a0 up
link set b0 up
route add default dev a0
route replace multicast ff00::/8 dev b0 table local metric 9
`

func TestPrivateNetwork(t *testing.T) {
	if !testenv.Inside(t) {
		return
	}
	testenv.IP(t, topology)
	t.Run("named interface", namedInterface)
	t.Run("TTL and DSCP", ttlAndDSCP)
	t.Run("limits", limits)
	t.Run("capped buffer", cappedBuffer)
	t.Run("unicast", unicastKeepsToItsInterface)
	t.Run("changes", interfaceChanges)
	t.Run("unicast address", unicastAddressComesAndGoes)
}

func namedInterface(t *testing.T) {
	buf, want := randomDatagrams([]int{1300, 1300, 1300, 20})
	for _, addr := range []string{"239.1.1.1:9", "232.1.1.1:9", "[ff15::1]:9", "[ff02::77]:9", "[ff35::8000:1]:9"} {
		eachPath(t, func(t *testing.T, p path) {
			group := netip.MustParseAddrPort(addr)
			s := p.dial(t, SenderConfig{Interface: "b0", Dest: group})
			general, specific := p.listen(t, ListenerConfig{Interface: "10.2.0.1"}, group), p.listen(t, ListenerConfig{Interface: "b0"})
			must(t, specific.Join(group, s.Source().Addr()))
			if group.Addr().Is4() { // the same group on another link is not heard
				p.listen(t, ListenerConfig{Interface: "a0"}, group)
				say(t, p.dial(t, SenderConfig{Interface: "a0", Dest: group}), "stray")
			}
			must(t, s.Write(buf, []int{1300, 1300, 1300, 20}))
			expect(t, general, s, want...)
			expect(t, specific, s, want...)
			if got := s.MaxDatagram() + Overhead(group.Addr()) - ethernetHeader; got != 1400 {
				t.Errorf("an MTU of %d on an interface of 1400", got)
			}
		})
	}
}

func ttlAndDSCP(t *testing.T) {
	for _, c := range []struct {
		iface, group string
		ttl, want    int
	}{{"b0", "239.1.1.1:9", 7, 7}, {"b0", "[ff15::1]:9", 7, 7}, {"b0", "239.1.1.1:9", 0, 1}, {"", "239.1.1.1:9", 7, 0}} {
		eachPath(t, func(t *testing.T, p path) {
			group := netip.MustParseAddrPort(c.group)
			p.listen(t, ListenerConfig{Interface: c.iface}, group)
			ifi, err := findInterface(c.iface)
			must(t, err)
			tap, err := bindGroup(group, ifi)
			must(t, err)
			defer tap.Close()
			must(t, (&socket{in: plainReader{tap}, dest: group, ifi: ifi}).setMembership(anySource, true))
			if group.Addr().Is4() {
				must(t, ipv4.NewPacketConn(tap).SetControlMessage(ipv4.FlagTTL, true))
				must(t, control(tap, func(fd int) error { return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_RECVTOS, 1) }))
			} else {
				must(t, ipv6.NewPacketConn(tap).SetControlMessage(ipv6.FlagHopLimit|ipv6.FlagTrafficClass, true))
			}
			must(t, tap.SetReadDeadline(time.Now().Add(patience)))

			s := p.dial(t, SenderConfig{Interface: c.iface, Dest: group, TTL: c.ttl, DSCP: 46})
			must(t, s.Write(make([]byte, 400), []int{100, 100, 200})) // a GSO group, then one alone
			for range 3 {
				oob := make([]byte, 128)
				_, n, _, _, err := tap.ReadMsgUDP(make([]byte, 200), oob)
				must(t, err)
				values, err := unix.ParseSocketControlMessage(oob[:n])
				must(t, err)
				if len(values) != 2 || int(slices.Max(values[0].Data)) != c.want || slices.Max(values[1].Data) != 46<<2 {
					t.Fatalf("%+v: TTL and class are %v", c, values)
				}
			}
		})
	}
}

func limits(t *testing.T) {
	for want, cfg := range map[string]SenderConfig{
		"the 1400 of interface b0":  {Interface: "b0", Dest: DefaultGroup, MTU: 1500},
		"b1 has no IPv4 address":    {Interface: "b1", Dest: DefaultGroup},
		"carries no IPv6 multicast": {Dest: netip.MustParseAddrPort("[ff15::1]:9")},
	} {
		if _, err := Dial(cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
	l := paths[0].listen(t, ListenerConfig{Interface: "b0"})
	var err error
	for source := netip.MustParseAddr("10.2.0.1"); err == nil && source.As4()[2] == 0; source = source.Next() {
		err = l.Join(DefaultGroup, source)
	}
	if err == nil || !strings.Contains(err.Error(), "igmp_max_msf") {
		t.Errorf("too many sources: %v", err)
	}
	s := paths[0].dial(t, SenderConfig{Interface: "b0", Dest: DefaultGroup})
	say(t, s, "earlier joins stand")
	expect(t, l, s, []byte("earlier joins stand"))
}

func cappedBuffer(t *testing.T) {
	var log bytes.Buffer
	const asked = 1000 << 20
	l := paths[0].listen(t, ListenerConfig{ReadBuffer: asked, Logger: logTo(&log)}, testenv.Group(t), testenv.Group(t))
	if strings.Count(log.String(), "\n") != 1 || !strings.Contains(log.String(), `asked="1000 MiB" granted=`) ||
		!strings.Contains(log.String(), fmt.Sprint("net.core.rmem_max=", asked)) {
		t.Errorf("log:\n%s", &log)
	}
	// Older kernels hide the limit from a namespace.
	if limit, err := os.ReadFile("/proc/sys/net/core/rmem_max"); err == nil && strconv.Itoa(l.Stats().ReadBuffer) != strings.TrimSpace(string(limit)) {
		t.Errorf("granted %d under a limit of %s", l.Stats().ReadBuffer, limit)
	}
}
