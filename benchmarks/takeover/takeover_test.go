//go:build linux && !race

// The race detector would see only this driver, so the run is not repeated under it.

package takeover

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"example.com/flutecast/internal/lan"
	"example.com/flutecast/internal/testenv"
)

var (
	takeovers   = flag.Int("takeovers", 3, "how many to make")
	readyWithin = flag.Duration("ready-within", 0, "fail if the load balancer has no ready server for longer (default: only report it)")
	floating    = flag.Bool("floating", false, "give both servers one source address, and add a receiver that reads the announcement only once")
	loss        = flag.Float64("loss", 0.02, "the `share` of UDP packets that the receivers lose")
)

// fault takes a server away, and returns what brings it back.
type fault struct {
	name  string
	cause func(*server) (mend func())
}

func (s *site) faults(database string) []fault {
	_, port, _ := net.SplitHostPort(database)
	return []fault{
		{"kill -9", func(v *server) func() {
			v.kill()
			s.ok(os.RemoveAll(v.data))
			return v.start
		}},
		{"SIGSTOP", func(v *server) func() {
			s.ok(v.cmd.Process.Signal(syscall.SIGSTOP))
			return func() { s.ok(v.cmd.Process.Signal(syscall.SIGCONT)) }
		}},
		{"database cut off", func(v *server) func() {
			s.run(v.host, "nft", fmt.Sprintf("table ip cut { chain in { type filter hook input priority 0; tcp dport %s drop; tcp sport %[1]s drop; }; }", port))
			return func() { s.run(v.host, "nft", "delete", "table", "ip", "cut") }
		}},
	}
}

func TestTakeovers(t *testing.T) {
	testenv.Tool(t, "haproxy")
	s, postgres, s3 := newSite(t), testenv.Postgres(t), testenv.S3(t)
	for i, host := range s.connect(*loss) {
		source := lan.Interface
		if *floating {
			source = floatingAddress
			s.run(host, "ip", "address", "add", source+"/32", "dev", lan.Interface)
		}
		s.servers[i] = s.serve(fmt.Sprint("server", i+1), host, serverConfig, postgres, s3, "--iface", source, "--base-url", s.url)
	}
	s.balance()
	air := s.listen()
	s.until("a server is ready", s.ready)
	l := s.newLoad()
	l.followNotifications()
	stop := l.start()
	l.awaitMulticast()

	random, faults := rand.New(rand.NewPCG(1, 2)), s.faults(postgres.Address)
	ready, heard := map[string][]time.Duration{}, map[string][]time.Duration{}
	for i := range *takeovers {
		time.Sleep(time.Duration(random.Int64N(int64(3 * time.Second)))) // so that faults meet all phases of the work
		fault := faults[i%len(faults)]
		active, standby := s.roles()
		s.checkSilence(air, netip.Addr{})
		began := time.Now()
		mend := fault.cause(active)
		s.until("the standby is ready", func() bool { return standby.answers("/readyz") })
		s.until("the load balancer has found it", s.ready)
		took := time.Since(began)
		if !*floating {
			s.checkSilence(air, netip.MustParseAddr(active.host.Addr))
		}
		hearing := l.awaitMulticast()
		for name, at := range hearing {
			heard[name] = append(heard[name], at.Sub(began))
		}
		mend()
		ready[fault.name] = append(ready[fault.name], took)
		t.Logf("%s takeover %d, %s of %s: ready after %.2f s", began.Format(time.TimeOnly), i+1, fault.name, active.name, took.Seconds())
		if *readyWithin > 0 && took > *readyWithin {
			t.Errorf("that is over %v", *readyWithin)
		}
	}
	s.roles()
	stop()
	missing := l.outstanding()
	for deadline := time.Now().Add(patience); len(missing) > 0 && time.Now().Before(deadline); missing = l.outstanding() {
		time.Sleep(250 * time.Millisecond)
	}
	if len(missing) > 0 {
		t.Errorf("%d deliveries are missing: %q", len(missing), missing[:min(len(missing), 30)])
	}
	s.checkSilence(air, netip.Addr{})
	l.report(air, ready, heard)
}

func (s *site) ready() bool {
	_, ok := s.get(s.url + "/readyz")
	return ok
}

// roles waits until one server is active and the other stands by.
func (s *site) roles() (active, standby *server) {
	s.until("there is an active server and a standby", func() bool {
		if active, standby = s.servers[0], s.servers[1]; !active.answers("/readyz") {
			active, standby = standby, active
		}
		return active.answers("/readyz") && standby.answers("/healthz") && !standby.answers("/readyz")
	})
	return active, standby
}

func (s *site) checkSilence(air *air, next netip.Addr) {
	if stray := air.expectSilence(next); stray > oneBatch {
		s.Errorf("a server sent %d packets after another had taken over", stray)
	} else if stray > 0 {
		s.Logf("a server sent one last batch, of %d packets, after another had taken over", stray)
	}
}

// awaitMulticast returns when each receiver first had more by multicast than it has now.
func (l *load) awaitMulticast() map[string]time.Time {
	before, heard := map[string]float64{}, map[string]time.Time{}
	for _, c := range l.receivers {
		l.until(c.name+" has metrics", func() bool { before[c.name] = c.bytesBy("multicast"); return before[c.name] >= 0 })
	}
	l.until("all receivers hear multicast", func() bool {
		time.Sleep(100 * time.Millisecond)
		for _, c := range l.receivers {
			if _, done := heard[c.name]; !done && c.bytesBy("multicast") > before[c.name] {
				heard[c.name] = time.Now()
			}
		}
		return len(heard) == len(l.receivers)
	})
	return heard
}

func (l *load) report(air *air, ready, heard map[string][]time.Duration) {
	spread := func(times []time.Duration) string {
		slices.Sort(times)
		return fmt.Sprintf("median %.2f s, longest %.2f s, of %d", times[len(times)/2].Seconds(), times[len(times)-1].Seconds(), len(times))
	}
	for _, name := range slices.Sorted(maps.Keys(ready)) {
		l.Logf("ready after %s: %s", name, spread(ready[name]))
	}
	for _, c := range l.receivers {
		if multicast := c.bytesBy("multicast"); len(heard) > 0 {
			l.Logf("receiver %q hears again: %s; %.0f%% of its bytes came by multicast", c.name, spread(heard[c.name]), 100*multicast/(multicast+c.bytesBy("unicast")))
		}
	}
	l.Logf("offers: %v", l.counts)
	for _, kind := range []string{"push", "message", "http", "mbms", "standing", "media"} {
		if l.counts[kind] == 0 {
			l.Errorf("no offer of the kind %q was acknowledged", kind)
		}
	}
	air.mu.Lock()
	defer air.mu.Unlock()
	l.Logf("on the wire: %d packets; %d repeated a symbol that the other server had sent", air.packets, air.across)
	if len(air.reused) > 0 || air.packets == 0 {
		l.Errorf("%d packets gave a symbol other content: %q", len(air.reused), air.reused[:min(len(air.reused), 10)])
	}
}
