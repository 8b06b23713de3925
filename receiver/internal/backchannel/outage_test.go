package backchannel

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/repairwire"
	"example.com/flutecast/internal/span"
	"example.com/flutecast/receiver/internal/assemble"
	"example.com/flutecast/receiver/internal/loop"
)

const base = "http://192.0.2.1:8080"

var oneByte = flute.File{TOI: 1, Location: "file:///a", ContentLength: 1, OTI: fec.OTI{ID: fec.NoCode, TransferLength: 1, SymbolLength: 1, MaxBlockLength: 1}}

// world is a link and its sender, with no network and on a virtual clock. It is also the link's one file.
type world struct {
	loop       *loop.Loop
	link       *Link
	got        bool
	connecting time.Duration // that each request takes

	mu         sync.Mutex
	down       bool
	denying    bool
	epoch      string
	reportedTo string // the epoch on the last report
	requests   int
	confirmed  int
	reasons    map[string]int // by host
}

func newWorld(t *testing.T, procedures repair.Procedures) *world {
	t.Helper()
	w := &world{loop: loop.New(), epoch: "one", reasons: map[string]int{}}
	w.loop.Start(false)
	agent := New(Config{HTTP: &http.Client{Transport: w}, Logger: slog.New(slog.DiscardHandler), Lagging: func() bool { return false }}, w.loop)
	source := netip.MustParseAddrPort("192.0.2.1:5000")
	w.link = agent.Link(procedures, source.Addr(), 1, w)
	if procedures.IsZero() {
		w.link.Described(&flute.Session{Channel: flute.Channel{Source: source}, RepairURL: base, LastHeard: time.Now()})
	}
	t.Cleanup(func() {
		w.loop.Do(w.loop.Stop)
		agent.Close()
		w.loop.Wait()
	})
	return w
}

func (w *world) set(change func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change()
}

func (w *world) pass(d time.Duration) {
	for end := time.Now().Add(d); time.Now().Before(end); time.Sleep(time.Second) {
		w.loop.Do(func() { w.link.Tick() })
	}
	synctest.Wait()
}

func (w *world) RoundTrip(r *http.Request) (*http.Response, error) {
	select {
	case <-time.After(w.connecting):
	case <-r.Context().Done():
		return nil, r.Context().Err()
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.requests++; w.down {
		return nil, errors.New("no route to host")
	}
	answer := httptest.NewRecorder()
	switch {
	case r.URL.Path == repairwire.CatalogPath:
		answer.Header().Set(repairwire.CursorHeader, w.epoch+".0")
	case r.URL.Path == repairwire.ReportPath:
		body, _ := io.ReadAll(r.Body)
		w.reportedTo = r.Header.Get(repairwire.EpochHeader)
		w.confirmed += strings.Count(string(body), "<fileURI")
		w.reasons[r.URL.Host] += strings.Count(string(body), "reason=")
	case w.denying || !strings.HasPrefix(r.URL.Path, repairwire.FilesPath):
		answer.WriteHeader(http.StatusNotFound)
	default:
		answer.Header().Set(repairwire.VersionHeader, repair.Version(oneByte))
		http.ServeContent(answer, r, "", time.Time{}, strings.NewReader("a"))
	}
	resp := answer.Result()
	resp.Request = r
	return resp, nil
}

func (*world) Confirmed() span.Set            { return nil }
func (*world) AllDescribed() bool             { return false }
func (*world) Listed(*flute.File)             {}
func (*world) Restarted()                     {}
func (*world) Cancelled(repairwire.Cancelled) {}
func (*world) Withdrawn(string)               {}
func (*world) Unfinished() (its, all int)     { return 0, 0 }
func (*world) Busy() bool                     { return false }
func (*world) Stalled()                       {}
func (*world) Prepare(_ *Link, then func())   { then() }
func (w *world) Receiving() bool              { return !w.got }
func (w *world) Links() []*Link               { return []*Link{w.link} }
func (w *world) confirm(location string) {
	w.link.Report(&flute.File{Location: location}, Outcome{Delivered: true})
}

func (w *world) Fetched(int, int, []byte, int64) (int, error) {
	w.got = true
	return 1, nil
}

func (w *world) repair(t *testing.T) {
	t.Helper()
	dir, err := os.OpenRoot(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { dir.Close() })
	r := w.link.agent.Repair(w, &oneByte, "a", assemble.NewPool(dir, 0).New("a", oneByte.OTI, nil))
	w.loop.Do(func() { r.Soon(w.link) })
}

func TestFilesAndReportsOutlastAnOutage(t *testing.T) {
	for name, procedures := range map[string]repair.Procedures{"heard": {}, "announced": {Base: base}} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				w := newWorld(t, procedures)
				w.pass(time.Minute)
				w.set(func() { w.down, w.requests = true, 0 })
				w.repair(t)
				w.loop.Do(func() { w.confirm("file:///b") })
				w.pass(3 * time.Hour)
				if most := int(3*time.Hour/failedPoll) + 50; w.requests > most {
					t.Errorf("%d requests during the outage, over %d", w.requests, most)
				}
				w.set(func() { w.down = false })
				if w.pass(20 * time.Second); !w.got || w.confirmed != 1 {
					t.Errorf("fetched: %v, confirmed: %d", w.got, w.confirmed)
				}
			})
		})
	}
}

func TestNoConfirmationIsDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const files = maxPendingFailures + 1000
		w := newWorld(t, repair.Procedures{Base: base})
		w.set(func() { w.down = true })
		w.loop.Do(func() {
			for i := range files {
				w.confirm(fmt.Sprint(i))
			}
		})
		w.pass(time.Minute)
		w.set(func() { w.down = false })
		if w.pass(time.Minute); w.confirmed != files {
			t.Errorf("%d of %d were confirmed", w.confirmed, files)
		}
	})
}

func TestTheNextSenderGetsNoOldConfirmation(t *testing.T) {
	for _, known := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, repair.Procedures{})
			if known {
				w.pass(time.Minute)
			}
			w.set(func() { w.down = true })
			w.loop.Do(func() { w.confirm("file:///a") })
			w.pass(time.Minute)
			w.set(func() { w.down, w.epoch = false, "two" })
			if w.pass(time.Minute); w.confirmed != 0 || w.link.Runs() != 1 {
				t.Errorf("%d confirmations, %d restarts", w.confirmed, w.link.Runs())
			}
		})
	}
}

func TestAReportOnItsWayIsRecalledForTheNextSender(t *testing.T) {
	next := &flute.Session{Channel: flute.Channel{Source: netip.MustParseAddrPort("192.0.2.1:5001")}, RepairURL: base, Packets: 1}
	for name, procedures := range map[string]repair.Procedures{"heard": {}, "announced": {Base: base}} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, procedures)
			w.connecting = 3 * time.Second
			w.loop.Do(func() {
				w.link.Began(&flute.Session{})
				w.confirm("file:///a")
			})
			time.Sleep(time.Second)
			w.loop.Do(func() {
				if w.link.Announced() {
					w.link.Began(next)
				} else {
					w.link.agent.Link(procedures, next.Source.Addr(), 1, w).Described(next)
				}
			})
			if w.pass(time.Minute); w.confirmed != 0 {
				t.Errorf("%s: the next sender got a confirmation", name)
			}
		})
	}
}

func TestTheEpochIsThatOfThisRun(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, repair.Procedures{Base: base})
		w.pass(time.Minute)
		w.loop.Do(func() { w.confirm("file:///a") })
		if w.pass(time.Minute); w.reportedTo != "one" {
			t.Errorf("the report was for the run %q", w.reportedTo)
		}
		w.loop.Do(func() {
			w.link.Began(&flute.Session{})
			if w.link.Began(&flute.Session{Channel: flute.Channel{TSI: 1}}); w.link.Epoch() != "" {
				t.Error("a new run has the epoch of the last")
			}
		})
	})
}

func TestADeniedFileIsAskedForAgain(t *testing.T) {
	for denied, want := range map[time.Duration]bool{5 * time.Minute: true, time.Hour: false} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, repair.Procedures{Base: base})
			w.set(func() { w.denying = true })
			w.repair(t)
			w.pass(denied)
			w.set(func() { w.denying = false })
			if w.pass(20 * time.Minute); w.got != want {
				t.Errorf("after %v of denials, fetched: %v", denied, w.got)
			}
		})
	}
}

func TestReasonsGoOnlyToAFlutecastServer(t *testing.T) {
	for server, want := range map[string]int{"": 0, base: 1} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, repair.Procedures{Base: server, ReportURIs: []string{"http://standard.example/report"}})
			w.loop.Do(func() {
				w.confirm("file:///b")
				w.link.Explain(&oneByte, "refused: no")
			})
			if w.pass(time.Minute); w.confirmed != 1 || w.reasons["standard.example"] != 0 || w.reasons["192.0.2.1:8080"] != want {
				t.Errorf("%d confirmations; reasons: %v", w.confirmed, w.reasons)
			}
		})
	}
}
