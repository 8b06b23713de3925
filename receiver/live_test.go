package receiver

import (
	"context"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute/announce"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/sender"
)

// live is a running Receiver on loopback.
type live struct {
	*Receiver
	dir     string
	results chan Result
	stop    func()
}

func start(t *testing.T, cfg Config) *live {
	t.Helper()
	if cfg.Dir == "" {
		cfg.Dir = t.TempDir()
	}
	l := &live{dir: cfg.Dir, results: make(chan Result, 1000)}
	cfg.OnFile = func(res Result) { l.results <- res }
	l.Receiver = must(New(cfg))
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- l.Run(ctx) }()
	l.stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			t.Error(err)
		}
		l.Close()
	})
	t.Cleanup(l.stop)
	return l
}

func listen(t *testing.T, group netip.AddrPort, cfg Config) *live {
	t.Helper()
	l := start(t, cfg)
	must(l.Join(Session{Group: group, AnyTSI: true}))
	return l
}

func (l *live) next(t *testing.T, n int) (got results) {
	t.Helper()
	for len(got) < n {
		select {
		case res := <-l.results:
			got = append(got, res)
		case <-time.After(time.Minute):
			t.Fatalf("%d of %d results came; %+v", len(got), n, l.Stats())
		}
	}
	return got
}

func losing(share float64, seed uint64) func() bool {
	rng := rand.New(rand.NewPCG(seed, 1))
	return func() bool { return rng.Float64() < share }
}

// sending is a transfer with repair, as the send command makes it.
type sending struct {
	*sender.Sender
	roundOver chan struct{}
	wait      func() sender.Summary
}

type sendConfig struct {
	sender.Config
	sender.Transfer
}

func send(t *testing.T, group netip.AddrPort, content files, waitFor int, edit ...func(*sendConfig)) *sending {
	t.Helper()
	socket := must(mcast.Dial(mcast.SenderConfig{Dest: group}))
	s, sent := &sending{roundOver: make(chan struct{})}, 0
	cfg := sendConfig{
		sender.Config{Output: socket, Rate: 400e6, TSI: 1, Listener: must(net.Listen("tcp", "127.0.0.1:0")), WaitFor: waitFor},
		sender.Transfer{Paths: []string{content.write(t, t.TempDir()) + "/."}, Patience: time.Minute, OnFile: func(sender.Result) {
			if sent++; sent == len(content) {
				close(s.roundOver)
			}
		}},
	}
	for _, f := range edit {
		f(&cfg)
	}
	s.Sender = must(sender.New(cfg.Config))
	s.wait = sync.OnceValue(func() sender.Summary {
		defer socket.Close()
		defer s.Close()
		summary, err := s.Send(t.Context(), cfg.Transfer)
		if err != nil {
			t.Error(err)
		}
		return summary
	})
	go s.wait()
	t.Cleanup(func() { s.wait() })
	return s
}

func (s *sending) announcement(t *testing.T) []byte {
	t.Helper()
	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	resp, err := client.Get(s.AnnouncementURL())
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	return must(io.ReadAll(resp.Body))
}

func TestEveryReceiverGetsEveryFile(t *testing.T) {
	content := files{"large": randomBytes(1, 1500000), "dir/text": text, "empty": {}, "a b+&;#%地図": []byte("odd")}
	k := newKeys(t)
	for name, edit := range map[string]func(*sendConfig){
		"Reed-Solomon": func(c *sendConfig) { c.Gzip = true },
		"No-Code":      func(c *sendConfig) { c.FEC.Code = fec.CodeNone },
		"3gpp Raptor": func(c *sendConfig) {
			c.FEC.MBMS, c.FEC.Code, c.MD5 = true, fec.CodeRaptor, true
		},
		"RaptorQ, keys": func(c *sendConfig) { c.FEC.Code, c.Key = fec.CodeRaptorQ, k.key },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			group := testenv.Group(t)
			var all []*live
			for i, loss := range []float64{0, 0.05, 0.05, 0.3} {
				all = append(all, listen(t, group, Config{Drop: losing(loss, uint64(i)), Key: k.key}))
			}
			s := send(t, group, content, 7, edit, func(c *sendConfig) { c.CacheDir = t.TempDir() })
			for _, loss := range []float64{0.9, 1} {
				l := start(t, Config{Drop: losing(loss, 9), Key: k.key, Name: "far"})
				must(l.JoinAnnouncement(s.announcement(t)))
				all = append(all, l)
			}
			<-s.roundOver
			all = append(all, listen(t, group, Config{Key: k.key})) // too late for all but the beacon
			if summary := s.wait(); len(summary.Receivers) != len(all) || summary.Receivers[6].Name != "far" {
				t.Errorf("receivers: %+v", summary.Receivers)
			}
			for _, l := range all {
				if l.stop(); len(l.results) != len(content) {
					t.Errorf("%d results for %d files: %+v", len(l.results), len(content), l.next(t, len(l.results)))
				}
				content.expectIn(t, l.dir)
			}
		})
	}
}

func TestRestartFetchesOnlyTheGaps(t *testing.T) {
	t.Parallel()
	content, dir := files{"held": text, "part": randomBytes(1, 1000*1408), "changed": []byte("old")}, t.TempDir()
	record(t, sender.Config{}, prepared{}, content).without(func(toi uint64, _, esi int) bool { return toi == 3 && esi%10 == 0 }).replay(t, Config{Dir: dir})

	content["changed"] = []byte("new!")
	s := send(t, testenv.Group(t), content, 1)
	l := start(t, Config{Dir: dir, Drop: losing(1, 0)})
	must(l.JoinAnnouncement(s.announcement(t)))
	got := l.next(t, 3)
	got.expect(t, "held", Unchanged, "")
	if part, changed := got.expect(t, "part", Verified, ""), got.expect(t, "changed", Verified, ""); part.RepairedBytes != 100*1408 || changed.RepairedBytes != 4 {
		t.Errorf("fetched %d and %d bytes", part.RepairedBytes, changed.RepairedBytes)
	}
	s.wait()
	content.expectIn(t, dir)
}

// tampering spoils one file packet in a hundred.
type tampering struct {
	sender.Output
	count int
}

func (o *tampering) Write(buf []byte, lengths []int) error {
	end := 0
	for _, n := range lengths {
		if end, o.count = end+n, o.count+1; o.count%100 == 0 {
			buf[end-1] ^= 1
		}
	}
	return o.Output.Write(buf, lengths)
}

func TestForgedSymbolsLeadToUnicast(t *testing.T) {
	t.Parallel()
	k, group, content := newKeys(t), testenv.Group(t), files{"a": randomBytes(1, 1<<20)}
	l := listen(t, group, Config{Trust: k.trust})
	s := send(t, group, content, 1, func(c *sendConfig) {
		c.Output, c.SigningKey = &tampering{Output: c.Output}, k.signer
	})
	if res := l.next(t, 1).expect(t, "a", Verified, ""); res.RepairedBytes < 1<<20 {
		t.Errorf("only %d bytes came by unicast", res.RepairedBytes)
	}
	s.wait()
	content.expectIn(t, l.dir)
}

func TestAStalledReceiverHoldsUpNobody(t *testing.T) {
	t.Parallel()
	group, content := testenv.Group(t), files{"a": randomBytes(1, 36<<20), "b": text}
	resume := make(chan struct{})
	stalled := listen(t, group, Config{ReadBuffer: 64 << 10, Drop: func() bool { <-resume; return false }})
	quick := listen(t, group, Config{})
	s := send(t, group, content, 2, func(c *sendConfig) { c.Rate = 2e9 })
	quick.next(t, 2)
	<-s.roundOver
	close(resume)
	s.wait()
	if content.expectIn(t, stalled.dir); stalled.Stats().KernelDrops == 0 && stalled.Stats().Mode != "portable" {
		t.Error("the losses were not counted as this machine's")
	}
}

func multicast(t *testing.T, group netip.AddrPort, packets recording) {
	t.Helper()
	socket := must(mcast.Dial(mcast.SenderConfig{Dest: group}))
	defer socket.Close()
	for _, d := range packets {
		if err := socket.Write(d, []int{len(d)}); err != nil {
			t.Fatal(err)
		}
	}
}

func TestRepairFromAPlainWebServerStartsByTimer(t *testing.T) {
	t.Parallel()
	content := files{"all": randomBytes(1, 5000), "tail": randomBytes(2, 3*1408+7)}
	web := httptest.NewServer(http.FileServer(http.Dir(content.write(t, t.TempDir()))))
	defer web.Close()
	group := testenv.Group(t)
	l := listen(t, group, Config{RepairURLs: []string{web.URL}})
	packets := record(t, sender.Config{FEC: fec.Policy{MBMS: true}}, prepared{}, content) // no close flags
	multicast(t, group, packets.without(func(toi uint64, _, esi int) bool { return toi == 1 || esi == 3 }))
	got := l.next(t, 2)
	if all, tail := got.expect(t, "all", Verified, ""), got.expect(t, "tail", Verified, ""); all.RepairedBytes != 5000 || tail.RepairedBytes != 7 {
		t.Errorf("fetched %d and %d bytes", all.RepairedBytes, tail.RepairedBytes)
	}
	content.expectIn(t, l.dir)
}

func TestAMirrorWithAnotherVersionIsShunned(t *testing.T) {
	t.Parallel()
	group, content := testenv.Group(t), files{"a": randomBytes(1, 300000)}
	var asked atomic.Bool
	stale := http.FileServer(http.Dir(files{"a": randomBytes(2, 300000)}.write(t, t.TempDir())))
	web := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { asked.Store(true); stale.ServeHTTP(w, r) }))
	defer web.Close()
	l := listen(t, group, Config{Drop: losing(0.1, 1)})
	s := send(t, group, content, 1, func(c *sendConfig) { c.MirrorURL = web.URL })
	l.next(t, 1).expect(t, "a", Verified, "")
	s.wait()
	if content.expectIn(t, l.dir); !asked.Load() {
		t.Error("the mirror was never tried")
	}
}

func TestStatisticalReport(t *testing.T) {
	t.Parallel()
	reports := make(chan repair.Report, 10)
	web := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		reports <- must(repair.ParseReports(r.Header.Get("Content-Type"), must(io.ReadAll(r.Body))))[0]
	}))
	defer web.Close()
	group, l := testenv.Group(t), start(t, Config{})
	must(l.JoinAnnouncement(must(announce.Marshal("http://example.org/", announce.Service{ID: "urn:test", Sessions: []announce.Session{{
		Group: group, Procedures: repair.Procedures{ReportURIs: []string{web.URL}, ReportType: repair.StaRAll},
	}}}))))
	packets := record(t, sender.Config{FEC: fec.Policy{MBMS: true}}, prepared{}, files{"a": randomBytes(1, 10*1408), "b": []byte("b")})
	multicast(t, group, packets.without(func(toi uint64, _, esi int) bool { return toi == 1 && esi < 3 }))
	l.next(t, 1).expect(t, "b", Verified, "")
	l.stop()
	got := <-reports
	if got.Type != repair.StaRAll || got.ClientID != l.ID() || len(got.Files) != 2 || !got.Files[0].Success || got.Files[1].Success ||
		!slices.Equal(got.Files[1].ReceivedSymbols, []int{7}) || !slices.Equal(got.Files[1].TotalSymbols, []int{10}) {
		t.Errorf("got %+v", got)
	}
}

func TestLeavingEndsTheSession(t *testing.T) {
	t.Parallel()
	group, l := testenv.Group(t), start(t, Config{})
	leave := must(l.Join(Session{Group: group, AnyTSI: true}))
	packets := record(t, noCode, prepared{}, files{"a": randomBytes(1, 5000), "b": []byte("b")})
	multicast(t, group, packets.without(func(toi uint64, _, esi int) bool { return toi == 1 && esi == 0 }))
	l.next(t, 1).expect(t, "b", Verified, "")
	leave()
	l.next(t, 1).expect(t, "a", Incomplete, "missing 1 of 4")

	must(l.Join(Session{Group: group, AnyTSI: true}))
	multicast(t, group, packets.without(func(_ uint64, _, esi int) bool { return esi != 0 }))
	l.next(t, 2).expect(t, "a", Verified, "")
}

func TestTimersPauseWhileReceptionWaitsForRoom(t *testing.T) {
	r, err := New(Config{Dir: t.TempDir()})
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	for _, backlog := range []int{maxBacklog + 1, maxBacklog} {
		r.results.waiting = make([]Result, backlog)
		if r.tickUnlessBackedUp(); r.tickedAt.IsZero() != (backlog > maxBacklog) {
			t.Errorf("with %d results waiting, the last tick was at %v", backlog, r.tickedAt)
		}
	}
}
