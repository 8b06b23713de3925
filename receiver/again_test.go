package receiver

import (
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/announce"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/repairwire"
	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/sender"
)

// until waits for a state of the engine that no result shows.
func (l *live) until(t *testing.T, reached func() bool) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		l.loop.Enter()
		done := reached()
		l.loop.Leave()
		if done {
			return
		}
	}
	t.Fatalf("the state was never reached; %+v", l.Stats())
}

func impatient(c *sendConfig) { c.Patience = 15 * time.Second }

func TestEachRunOfAnAnnouncedSenderIsConfirmed(t *testing.T) {
	t.Parallel()
	for _, loss := range []float64{0, 1} {
		t.Run(fmt.Sprint("loss ", loss), func(t *testing.T) {
			t.Parallel()
			group, l, address := testenv.Group(t), start(t, Config{Drop: losing(loss, 1)}), "127.0.0.1:0"
			for run := range 2 {
				s := send(t, group, files{"a": text}, 1, impatient, func(c *sendConfig) {
					c.Listener.Close()
					c.Listener = must(net.Listen("tcp", address))
					address = c.Listener.Addr().String()
				})
				if run == 0 {
					must(l.JoinAnnouncement(s.announcement(t)))
				}
				s.wait()
			}
			if l.stop(); len(l.results) != 1 {
				t.Errorf("%d results", len(l.results))
			}
		})
	}
}

func TestAFileThatWasTakenAwayIsNotFetchedAgain(t *testing.T) {
	t.Parallel()
	group := testenv.Group(t)
	l := listen(t, group, Config{})
	gate := new(gatedListener)
	gate.closed.Add(1)
	s := send(t, group, files{"a": text}, 2, func(c *sendConfig) { gate.Listener, c.Listener = c.Listener, gate })
	if err := os.Remove(l.next(t, 1).expect(t, "a", Verified, "").Path); err != nil {
		t.Error(err)
	}
	gate.closed.Done()
	l.until(t, func() bool {
		for g := range l.sessions.origins {
			return g.link.Cataloged() && l.intake.live == 0
		}
		return false
	})
	listen(t, group, Config{})
	s.wait()
	l.stop()
	files{}.expectIn(t, l.dir)
}

// gatedListener accepts nothing while it is closed.
type gatedListener struct {
	net.Listener
	closed sync.WaitGroup
}

func (g *gatedListener) Accept() (net.Conn, error) {
	g.closed.Wait()
	return g.Listener.Accept()
}

func TestALaterSenderRepairsWhatEarlierOnesCouldNot(t *testing.T) {
	t.Parallel()
	gone := httptest.NewServer(http.NotFoundHandler())
	defer gone.Close()
	group, content := testenv.Group(t), files{"a": randomBytes(1, 100000)}
	l := listen(t, group, Config{Drop: losing(0.2, 1)})
	packets := record(t, sender.Config{RepairURL: gone.URL}, prepared{}, content).without(func(_ uint64, _, esi int) bool { return esi%2 == 1 })
	for range maxObjectOrigins {
		multicast(t, group, packets)
	}
	l.until(t, func() bool {
		for o := range l.intake.all {
			if len(o.origins) == maxObjectOrigins {
				o.repair.GiveUp()
				return true
			}
		}
		return false
	})
	send(t, group, content, 1, impatient).wait()
	content.expectIn(t, l.dir)
}

func TestGoingBackToAVersionWhileOthersAreBeingStored(t *testing.T) {
	version := func(content string, toi uint64) recording {
		cfg := noCode
		cfg.FirstTOI, cfg.FirstInstance = toi, uint32(toi)
		return record(t, cfg, prepared{}, files{"a": []byte(content)})
	}
	for _, held := range []bool{false, true} {
		dir, packets := t.TempDir(), slices.Concat(version("on", 1), version("off", 2), version("on", 3))
		if held {
			version("on", 1).replay(t, Config{Dir: dir})
		}
		// The disk is as slow as can be: it starts with the last packet.
		var r *Receiver
		var work func()
		left := len(packets)
		startLast := func() bool {
			if left--; left == 0 {
				r.store.Spawn = r.loop.Go
				r.loop.Go(work)
			}
			return false
		}
		packets.replay(t, Config{Dir: dir, Drop: startLast}, func(made *Receiver) { r, made.store.Spawn = made, func(f func()) { work = f } })
		files{"a": []byte("on")}.expectIn(t, dir)
	}
}

func TestACarouselBringsWhatThereWasNoRoomFor(t *testing.T) {
	round, pause := record(t, noCode, prepared{}, files{"a": text}), make(recording, 2*firstPause/time.Millisecond)
	var r *Receiver
	seen := 0
	makeRoom := func() bool {
		if seen++; seen == len(round) {
			r.intake.live = 0
		}
		return false
	}
	got := slices.Concat(round, pause, round).replay(t, Config{Dir: t.TempDir(), Drop: makeRoom}, func(made *Receiver) { r, made.intake.live = made, maxLive })
	got[:1].expect(t, "a", Refused, "too many")
	got.expect(t, "a", Verified, "")
}

func TestAFileThatCouldNotBeStoredIsFetchedAgain(t *testing.T) {
	t.Parallel()
	group, dir, content := testenv.Group(t), t.TempDir(), files{"a": text}
	var l *live
	blocked := false
	l = start(t, Config{Dir: dir, Drop: func() bool {
		if !blocked && l.intake.live > 0 {
			blocked = os.Mkdir(filepath.Join(dir, "a"), 0o777) == nil
		}
		return false
	}})
	must(l.Join(Session{Group: group, AnyTSI: true}))
	s := send(t, group, content, 1, impatient)
	l.next(t, 1).expect(t, "a", Failed, "folder")
	l.until(t, func() bool {
		for g := range l.sessions.origins {
			return g.link.Cataloged()
		}
		return false
	})
	if err := os.Remove(filepath.Join(dir, "a")); err != nil {
		t.Error(err)
	}
	l.loop.Enter()
	for _, p := range l.intake.postponed {
		p.due = l.loop.Now()
	}
	l.loop.Leave()
	s.wait()
	content.expectIn(t, dir)
}

func TestACatalogEntryWithoutFECValuesIsRefused(t *testing.T) {
	t.Parallel()
	web := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set(repairwire.CursorHeader, "1")
		f := flute.File{TOI: 1, Location: "a", ContentLength: 5}
		f.OTI.TransferLength = 5
		_, _ = w.Write(flute.FDT{Expires: time.Now().Add(time.Hour), Files: []flute.File{f}}.Marshal())
	}))
	defer web.Close()
	l := start(t, Config{})
	must(l.JoinAnnouncement(must(announce.Marshal(web.URL, announce.Service{ID: "urn:test", Sessions: []announce.Session{{
		Group: testenv.Group(t), Procedures: repair.Procedures{Base: web.URL, ReportURIs: []string{web.URL}},
	}}}))))
	l.next(t, 1).expect(t, "a", Refused, "symbol")
	files{}.expectIn(t, l.dir)
}
