package backchannel

import (
	"net/netip"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/receiver/internal/assemble"
)

// twoLinks is a file that a sender has offered from two addresses.
type twoLinks struct {
	*world
	later *Link
}

func (f twoLinks) Links() []*Link { return []*Link{f.later, f.link} }

func TestRepairFollowsASenderToItsNewAddress(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, repair.Procedures{})
		time.Sleep(time.Minute)
		dir, err := os.OpenRoot(t.TempDir())
		if err != nil {
			t.Fatal(err)
		}
		defer dir.Close()
		source := netip.MustParseAddrPort("192.0.2.2:5000")
		file := twoLinks{w, w.link.agent.Link(repair.Procedures{}, source.Addr(), 1, w)}
		r := w.link.agent.Repair(file, &oneByte, "a", assemble.NewPool(dir, 0).New("a", oneByte.OTI, nil))
		w.loop.Do(func() {
			file.later.Described(&flute.Session{Channel: flute.Channel{Source: source}, RepairURL: "http://192.0.2.2:8080", LastHeard: time.Now()})
			r.Soon(w.link)
		})
		time.Sleep(time.Second)
		w.loop.Do(func() {
			if !w.got || r.link != file.later {
				t.Errorf("fetched: %t, from %v", w.got, r.link.servers.Sender)
			}
		})
	})
}

func TestReportsPastTheBoundAreMadeUpFromTheCatalog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, repair.Procedures{Base: base})
		w.pass(time.Minute)
		w.set(func() { w.down = true })
		w.loop.Do(func() {
			w.link.reports.most = 2
			for _, name := range []string{"a", "b", "c"} {
				w.confirm("file:///" + name)
			}
		})
		w.pass(time.Minute)
		w.set(func() { w.down = false })
		w.pass(time.Minute)
		w.loop.Do(func() {
			if l := w.link; w.confirmed != 2 || l.Runs() != 1 || l.catalog.rewinds != 1 || !l.Reported() {
				t.Errorf("%d were confirmed, the tally began anew %d times, and the catalog %d times", w.confirmed, l.Runs(), l.catalog.rewinds)
			}
		})
	})
}

func TestAStandbyTakesTheLastReportsOfItsSeries(t *testing.T) {
	for next, want := range map[string]int{"series-two": 1, "other-two": 0} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, repair.Procedures{Base: base})
			w.set(func() { w.epoch = "series-one" })
			w.pass(time.Minute)
			w.set(func() { w.down = true })
			w.loop.Do(func() { w.confirm("file:///a") })
			w.pass(time.Minute)
			w.set(func() { w.down, w.epoch = false, next })
			w.loop.Do(w.link.Close)
			w.loop.Wait()
			w.loop.Do(func() {
				if lost := w.link.Unreported(); w.confirmed != want || (lost == nil) != (want == 1) {
					t.Errorf("with %s, %d were confirmed: %v", next, w.confirmed, lost)
				}
			})
		})
	}
}

func TestReportsThatALaterSessionMakesAreNotLost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, repair.Procedures{})
		w.connecting = time.Minute
		w.loop.Do(func() { w.confirm("file:///a") })
		time.Sleep(time.Second)
		source := netip.MustParseAddrPort("192.0.2.1:5001")
		w.loop.Do(func() {
			later := w.link.agent.Link(repair.Procedures{}, source.Addr(), 1, w)
			later.Described(&flute.Session{Channel: flute.Channel{Source: source}, RepairURL: base, LastHeard: time.Now()})
		})
		time.Sleep(time.Second)
		w.loop.Do(func() {
			if err := w.link.Unreported(); err != nil || !w.link.replaced() {
				t.Errorf("replaced: %t, lost: %v", w.link.replaced(), err)
			}
		})
	})
}
