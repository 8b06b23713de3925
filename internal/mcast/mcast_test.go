package mcast

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"example.com/flutecast/internal/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const patience = 20 * time.Second

// A path is one way through the package, for both directions.
type path struct {
	name                string
	noOffload, portable bool
}

var paths = []path{{name: "offload"}, {name: "batches", noOffload: true}, {name: "portable", portable: true}}

func eachPath(t *testing.T, test func(*testing.T, path)) {
	t.Helper()
	for _, p := range paths {
		t.Run(p.name, func(t *testing.T) { test(t, p) })
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (p path) dial(t testing.TB, cfg SenderConfig) *Sender {
	t.Helper()
	cfg.NoOffload, cfg.Portable = p.noOffload, p.portable
	s, err := Dial(cfg)
	must(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

func (p path) listen(t testing.TB, cfg ListenerConfig, groups ...netip.AddrPort) *Listener {
	t.Helper()
	cfg.NoOffload, cfg.Portable = p.noOffload, p.portable
	l, err := Listen(cfg)
	must(t, err)
	t.Cleanup(func() { must(t, l.Close()) })
	for _, group := range groups {
		must(t, l.Join(group, anySource))
	}
	return l
}

// randomDatagrams returns a batch, and the same datagrams apart.
func randomDatagrams(lengths []int) (buf []byte, each [][]byte) {
	rng := rand.NewChaCha8([32]byte{})
	for _, n := range lengths {
		d := make([]byte, n)
		_, _ = rng.Read(d)
		buf, each = append(buf, d...), append(each, d)
	}
	return buf, each
}

func say(t *testing.T, s *Sender, text string) {
	t.Helper()
	must(t, s.Write([]byte(text), []int{len(text)}))
}

func next(t testing.TB, l *Listener) *Batch {
	t.Helper()
	select {
	case b := <-l.Batches():
		return b
	case <-time.After(patience):
		t.Fatalf("nothing arrived; %+v", l.Stats())
		return nil
	}
}

// expect requires that exactly these datagrams come next, from s.
func expect(t *testing.T, l *Listener, s *Sender, want ...[]byte) {
	t.Helper()
	for n := 0; n < len(want); {
		b := next(t, l)
		for _, item := range b.Items {
			if item.Source != s.Source() || item.Dest != s.Dest() {
				t.Fatalf("got %v to %v, want %v to %v", item.Source, item.Dest, s.Source(), s.Dest())
			}
			for d := range item.All() {
				if n == len(want) || !bytes.Equal(d, want[n]) {
					t.Fatalf("datagram %d of %d is wrong: %d bytes, %.20q", n, len(want), len(d), d)
				}
				n++
			}
		}
		b.Release()
	}
}

// awkward has a full GRO read with a short end, a short datagram mid-batch, a
// longer one after a run, empty ones, and more tiny ones than a GSO group holds.
var awkward = slices.Concat(
	slices.Repeat([]int{1400}, 44), []int{700, 1400, 1400, 3, 1400, 1452, 0, 0, 1, 0},
	slices.Repeat([]int{16}, 70),
)

func TestEveryPathCarriesTheSameDatagrams(t *testing.T) {
	buf, want := randomDatagrams(awkward)
	eachPath(t, func(t *testing.T, p path) {
		group := testenv.Group(t)
		var listeners []*Listener
		for _, q := range paths {
			listeners = append(listeners, q.listen(t, ListenerConfig{}, group))
		}
		s := p.dial(t, SenderConfig{Dest: group})
		must(t, s.Write(buf, awkward))
		for _, l := range listeners {
			expect(t, l, s, want...)
		}
	})
}

func TestUnicast(t *testing.T) {
	buf, want := randomDatagrams(awkward)
	for _, host := range []string{"127.0.0.1", "::1"} {
		t.Run(host, func(t *testing.T) {
			if _, err := findInterface(host); err != nil {
				t.Skip("loopback lacks this address")
			}
			eachPath(t, func(t *testing.T, p path) {
				dest := netip.AddrPortFrom(netip.MustParseAddr(host), testenv.Group(t).Port())
				s := p.dial(t, SenderConfig{Dest: dest})
				l := p.listen(t, ListenerConfig{}, dest)
				must(t, s.Write(buf, awkward))
				expect(t, l, s, want...)
				must(t, l.Close())
				say(t, s, "a closed port")
				say(t, s, "is no error")
			})
		})
	}
}

func TestManyGroupsOnOnePortStayApart(t *testing.T) {
	eachPath(t, func(t *testing.T, p path) {
		groups := []netip.AddrPort{testenv.Group(t)}
		for len(groups) < 25 { // Linux allows a socket 20
			last := groups[len(groups)-1]
			groups = append(groups, netip.AddrPortFrom(last.Addr().Next(), last.Port()))
		}
		all, one := p.listen(t, ListenerConfig{}, groups...), p.listen(t, ListenerConfig{}, groups[24])
		var s *Sender
		for _, group := range groups {
			s = p.dial(t, SenderConfig{Dest: group})
			say(t, s, group.String())
			expect(t, all, s, []byte(group.String()))
		}
		expect(t, one, s, []byte(groups[24].String()))
	})
}

func TestJoinsAreCountedAndFilterBySource(t *testing.T) {
	eachPath(t, func(t *testing.T, p path) {
		group := testenv.Group(t)
		s := p.dial(t, SenderConfig{Dest: group})
		us, other := s.Source().Addr(), netip.MustParseAddr("127.0.0.9")
		l, witness := p.listen(t, ListenerConfig{}), p.listen(t, ListenerConfig{}, group)
		check := func(text string, heard bool) {
			t.Helper()
			say(t, s, text)
			expect(t, witness, s, []byte(text))
			if heard { // and what should not be heard would come before it
				expect(t, l, s, []byte(text))
			}
		}
		must(t, l.Join(group, other))
		check("another source", false)
		must(t, l.Join(group, us))
		check("our source", true)
		must(t, errors.Join(l.Join(group, anySource), l.Join(group, anySource)))
		check("once, though joined both ways", true)
		must(t, errors.Join(l.Leave(group, us), l.Leave(group, anySource)))
		check("one join is left", true)
		must(t, l.Leave(group, anySource))
		check("another source again", false)
		must(t, l.Leave(group, other))
		if l.Leave(group, other) == nil {
			t.Error("left a group that was not joined")
		}
		must(t, l.Join(group, us))
		check("joined anew", true)
	})
}

func TestNothingIsAllocatedPerBatch(t *testing.T) {
	lengths := slices.Repeat([]int{1400}, 50)
	buf, _ := randomDatagrams(lengths)
	eachPath(t, func(t *testing.T, p path) {
		group := testenv.Group(t)
		l, s := p.listen(t, ListenerConfig{}, group), p.dial(t, SenderConfig{Dest: group})
		defer time.AfterFunc(patience, func() { l.Close() }).Stop()
		exchange := func() {
			must(t, s.Write(buf, lengths))
			for got := 0; got < len(buf); {
				b := <-l.Batches()
				for _, item := range b.Items {
					got += len(item.Data)
				}
				b.Release()
			}
		}
		// A look at the interface allocates, a few times a second, so the best of several runs counts.
		allocs := testing.AllocsPerRun(200, exchange)
		for try := 0; try < 50 && allocs > 0; try++ {
			allocs = testing.AllocsPerRun(10, exchange)
		}
		if allocs > 0 {
			t.Errorf("%v allocations for 50 datagrams", allocs)
		}
	})
}

func TestDatagramsFitTheMTU(t *testing.T) {
	for _, c := range []struct {
		dest      string
		mtu, want int
	}{{"239.1.1.1", 1500, 1472}, {"239.1.1.1", 1280, 1252}, {"ff15::1", 1500, 1452}, {"ff15::1", 1280, 1232}} {
		if got, err := MaxDatagram(netip.MustParseAddr(c.dest), c.mtu); got != c.want || err != nil {
			t.Errorf("%+v: got %d, %v", c, got, err)
		}
	}
	s := paths[0].dial(t, SenderConfig{Dest: testenv.Group(t)})
	must(t, s.Write(make([]byte, 1472), []int{1472}))
	if err := s.Write(make([]byte, 1473), []int{1473}); err == nil || !strings.Contains(err.Error(), "MTU") {
		t.Errorf("an oversize datagram: %v", err)
	}
	if s.Write(make([]byte, 10), []int{6, 6}) == nil {
		t.Error("lengths overran the buffer unnoticed")
	}
}

func TestDialNamesTheFault(t *testing.T) {
	for want, cfg := range map[string]SenderConfig{
		"give a group":             {},
		"TTL 256":                  {Dest: DefaultGroup, TTL: 256},
		"DSCP 64":                  {Dest: DefaultGroup, DSCP: 64},
		"MTU 100 ":                 {Dest: DefaultGroup, MTU: 100},
		"MTU 70000":                {Dest: DefaultGroup, MTU: 70000},
		"this machine only":        {Dest: DefaultGroup, Interface: "no-such"},
		"name a network interface": {Dest: netip.MustParseAddrPort("192.0.2.1:4001")},
	} {
		if _, err := Dial(cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

func TestUseAfterClose(t *testing.T) {
	eachPath(t, func(t *testing.T, p path) {
		group := testenv.Group(t)
		l, s := p.listen(t, ListenerConfig{}, group), p.dial(t, SenderConfig{Dest: group})
		must(t, errors.Join(l.Close(), s.Close()))
		if _, open := <-l.Batches(); open {
			t.Error("the channel is still open")
		}
		for _, err := range []error{l.Join(group, anySource), s.Write([]byte{1}, []int{1})} {
			if !errors.Is(err, net.ErrClosed) {
				t.Errorf("got %v", err)
			}
		}
	})
}

func TestModeShowsThePath(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux has several paths")
	}
	for i, want := range []string{"sendmmsg+gso recvmmsg+gro", "sendmmsg recvmmsg", "portable portable"} {
		group := testenv.Group(t)
		got := paths[i].dial(t, SenderConfig{Dest: group}).Mode() + " " + paths[i].listen(t, ListenerConfig{}, group).Stats().Mode
		if got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestParseGroup(t *testing.T) {
	for text, want := range map[string]string{
		"239.1.2.3:5000": "239.1.2.3:5000", " 239.1.2.3 ": "239.1.2.3:4001", "udp://@239.1.2.3:9": "239.1.2.3:9",
		"[ff15::1]:5000": "[ff15::1]:5000", "ff15::1": "[ff15::1]:4001", "[ff15::1234]": "[ff15::1234]:4001",
		"[::ffff:239.1.2.3]:9": "239.1.2.3:9",
		"ff15::1:5000":         "", "239.1.2.3:0": "", "239.1.2.3:70000": "", "example.org:1": "", "": "",
	} {
		got, err := ParseGroup(text)
		if (err != nil) != (want == "") || (err == nil && got.String() != want) {
			t.Errorf("%q: got %v, %v; want %q", text, got, err, want)
		}
	}
}

func BenchmarkLoopback(b *testing.B) {
	lengths := slices.Repeat([]int{1440}, 360)
	buf, _ := randomDatagrams(lengths)
	for _, p := range paths {
		b.Run(p.name, func(b *testing.B) {
			group := testenv.Group(b)
			l, s := p.listen(b, ListenerConfig{}, group), p.dial(b, SenderConfig{Dest: group})
			arrived := make(chan int)
			go func() {
				total := 0
				for batch := range l.Batches() {
					for _, item := range batch.Items {
						total += len(item.Data)
					}
					batch.Release()
				}
				arrived <- total
			}()
			b.SetBytes(int64(len(buf)))
			b.ReportAllocs()
			for b.Loop() {
				must(b, s.Write(buf, lengths))
			}
			must(b, l.Close())
			b.ReportMetric(100*float64(<-arrived)/float64(b.N*len(buf)), "%arrived")
		})
	}
}
