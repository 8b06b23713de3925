package mcast

import (
	"errors"
	"net/netip"
	"os/exec"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/internal/testenv"
)

// These run within TestPrivateNetwork.

func ip(t *testing.T, lines string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), testenv.Tool(t, "ip"), "-batch", "-")
	cmd.Stdin = strings.NewReader(lines + "\n")
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v: %s", lines, err, out)
	}
}

// eventually has to look, as the sockets themselves do.
func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for start := time.Now(); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Since(start) > patience {
			t.Fatalf("it never happened that %s", what)
		}
	}
}

func says(err error, text string) bool { return err != nil && strings.Contains(err.Error(), text) }

func interfaceChanges(t *testing.T) {
	const made = "type veth peer name c1\naddr add 10.3.0.1/24 dev c0\naddr add fd03::1/64 dev c0 nodad\nlink set c1 up\nlink set c0 up"
	ip(t, "link add c0 index 70 "+made)
	type pair struct {
		*Sender
		in *Listener
	}
	var pairs []pair
	for i, p := range paths {
		for _, addr := range []string{"239.1.1.1", "ff02::77"} {
			group := netip.AddrPortFrom(netip.MustParseAddr(addr), uint16(100+i))
			name := []string{"c0", "10.3.0.1"}[i%2]
			pairs = append(pairs, pair{p.dial(t, SenderConfig{Interface: name, Dest: group}), p.listen(t, ListenerConfig{Interface: name}, group)})
		}
	}
	carries := func(word string) {
		t.Helper()
		for _, p := range pairs {
			eventually(t, word+" reaches "+p.Dest().String(), func() bool {
				if p.Write([]byte(word), []int{len(word)}) != nil {
					return false
				}
				for heard := false; ; {
					select {
					case b := <-p.in.Batches():
						heard = heard || string(b.Items[len(b.Items)-1].Data) == word
						b.Release()
					case <-time.After(10 * time.Millisecond):
						return heard && p.Err() == nil && p.in.Err() == nil
					}
				}
			})
		}
	}
	fails := func(text string) {
		t.Helper()
		for _, p := range pairs {
			eventually(t, "both ends say: "+text, func() bool { return says(p.Err(), text) && says(p.in.Err(), text) })
			if _, passing := errors.AsType[*Outage](p.Write([]byte("x"), []int{1})); !passing {
				t.Errorf("%s, and a Write is no Outage", text)
			}
		}
	}
	carries("first")

	ip(t, "link set c1 down")
	fails("has no link")
	ip(t, "link del c0")
	fails("is gone")
	late := netip.MustParseAddrPort("239.1.1.2:9")
	must(t, pairs[0].in.Join(late, anySource))
	ip(t, "link add c0 index 71 "+made)
	carries("made anew")
	pairs = append(pairs, pair{paths[0].dial(t, SenderConfig{Interface: "c0", Dest: late}), pairs[0].in})
	ip(t, "link del c0\nlink add c0 index 71 "+made)
	carries("with the same index")

	port := pairs[0].Source().Port()
	ip(t, "addr del 10.3.0.1/24 dev c0\naddr add 10.3.0.2/24 dev c0\naddr del fd03::1/64 dev c0\naddr add fd03::2/64 dev c0 nodad")
	for _, p := range pairs {
		eventually(t, "the source follows", func() bool { return p.Source().Addr().As16()[15] == 2 && !p.Source().Addr().IsLinkLocalUnicast() })
	}
	if carries("moved"); pairs[0].Source().Port() != port {
		t.Errorf("the port went from %d to %v", port, pairs[0].Source())
	}
	ip(t, "addr add 10.3.0.3/24 dev c0")
	if s := paths[0].dial(t, SenderConfig{Interface: "c0", Dest: late, Prefer: netip.MustParseAddr("10.3.0.3")}); s.Source().Addr().String() != "10.3.0.3" {
		t.Errorf("the source is %v, and not the preferred one", s.Source())
	}
}

func unicastAddressComesAndGoes(t *testing.T) {
	ip(t, "addr add 10.4.0.1/24 dev a0")
	l := paths[0].listen(t, ListenerConfig{Interface: "a0"}, netip.MustParseAddrPort("10.4.0.1:9"))
	ip(t, "addr del 10.4.0.1/24 dev a0")
	eventually(t, "the loss is seen", func() bool { return says(l.Err(), "no longer an address") })
	ip(t, "addr add 10.4.0.1/24 dev a0")
	eventually(t, "the return is seen", func() bool { return l.Err() == nil })
}

// The default routes take a0, and nobody answers on b0.
func unicastKeepsToItsInterface(t *testing.T) {
	ip(t, "route add fd09::/64 dev a0 metric 1\nroute add fd09::/64 via fd02::9 dev b0 metric 2")
	for host, c := range map[string]struct{ source, hop string }{"10.9.0.1:9": {"10.2.0.1", "10.9.0.1"}, "[fd09::1]:9": {"fd02::1", "fd02::9"}} {
		s := paths[0].dial(t, SenderConfig{Interface: "b0", Dest: netip.MustParseAddrPort(host)})
		err := s.Write([]byte("ab"), []int{1, 1})
		if outage, _ := errors.AsType[*Outage](err); outage == nil || outage.Sent != 0 || !says(err, c.hop+" does not answer on b0") || s.Source().Addr().String() != c.source {
			t.Errorf("from %v to %s: %v", s.Source(), host, err)
		}
		ip(t, "neigh replace "+c.hop+" lladdr 02:00:00:00:00:09 dev b0")
		say(t, s, "one way")
	}
	own := netip.MustParseAddrPort("10.1.0.1:9") // of a0, and never on a wire
	l, s := paths[0].listen(t, ListenerConfig{Interface: "a0"}, own), paths[0].dial(t, SenderConfig{Interface: "b0", Dest: own})
	say(t, s, "local")
	expect(t, l, s, []byte("local"))
}
