package repairserver

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/sender/internal/repairserver/repairtest"
)

// lab is a server on a virtual clock, with one file of two blocks of 200 symbols.
type lab struct {
	*Server
	source *repairtest.Source
	file   flute.File
	start  time.Time

	mu  sync.Mutex
	log []string
}

func inLab(t *testing.T, cfg Config, scenario func(*lab), want ...string) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		l := &lab{source: new(repairtest.Source), start: time.Now()}
		l.source.OnMulticast = func(ctx context.Context, needs map[uint64][]flute.Need) error {
			l.note("send %v", needs[1])
			select {
			case <-time.After(100 * time.Millisecond):
				return nil
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		l.file, _ = l.source.Add(flute.File{Location: "file:///a b", OTI: repairtest.ReedSolomon(400*16, 16, 200)})
		cfg.Source = l.source
		l.Server = New(cfg)
		scenario(l)
		time.Sleep(time.Hour)
		l.Close()
		l.mu.Lock()
		defer l.mu.Unlock()
		got := strings.Join(l.log, "\n") + "\n"
		for _, line := range want {
			if !strings.Contains(got, line+"\n") || len(l.log) != len(want) {
				t.Fatalf("got\n%swant\n%s", got, strings.Join(want, "\n"))
			}
		}
	})
}

func (l *lab) note(format string, args ...any) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.log = append(l.log, fmt.Sprint(time.Since(l.start), " ")+fmt.Sprintf(format, args...))
}

// ask has a receiver ask, after some milliseconds, for count symbols of block 0.
func (l *lab) ask(ms int, needs repair.Needs, count int) {
	body := repair.NewFileNeeds(l.file, []flute.Need{{Count: count}}).Append(needs.AppendHead(nil))
	time.AfterFunc(time.Duration(ms)*time.Millisecond, func() {
		l.note("%s %s", needs.Asker, strings.TrimSpace(call(l.Server, http.MethodPost, "/needs", string(body)).Body.String()))
	})
}

func from(asker string) repair.Needs { return repair.Needs{Asker: asker, Loss: 0.05} }

func TestLoneAskerIsSentToUnicastQuickly(t *testing.T) {
	inLab(t, Config{}, func(l *lab) { l.ask(0, from("a"), 10) }, "30ms a unicast")
	inLab(t, Config{Receivers: 1}, func(l *lab) { l.ask(0, from("a"), 10) }, "0s a unicast")
	inLab(t, Config{}, func(l *lab) { l.ask(0, from("a"), 10); l.ask(0, from("a"), 10) }, "30ms a unicast", "30ms a unicast")
}

func TestOneRoundServesAllAndLatecomersLookAgain(t *testing.T) {
	inLab(t, Config{}, func(l *lab) {
		l.ask(0, from("a"), 8)
		l.ask(15, from("b"), 12)
		l.ask(16, from("late"), 150)
		l.ask(17, repair.Needs{Asker: "deaf", Loss: 0.9}, 180)
		l.ask(100, from("during"), 9)
		l.ask(200, from("after"), 9)
		l.ask(300, repair.Needs{Asker: "again", Round: 1}, 1)
	}, "17ms deaf unicast", "46ms send [{0 30 []}]", "146ms a multicast", "146ms b multicast", "146ms late unicast",
		"146ms during multicast", "200ms after multicast", "330ms again unicast")
}

func TestGatheringClosesOnceAllHaveAsked(t *testing.T) {
	inLab(t, Config{Receivers: 2}, func(l *lab) { l.ask(0, from("a"), 8); l.ask(3, from("b"), 12) },
		"3ms send [{0 13 []}]", "103ms a multicast", "103ms b multicast")
}

func TestBudgetEndsMulticast(t *testing.T) {
	twice := func(l *lab) {
		for _, ms := range []int{0, 5000} {
			l.ask(ms, from("a"), 12)
			l.ask(ms, from("b"), 12)
		}
	}
	inLab(t, Config{Budget: 0.03}, twice, "30ms send [{0 13 []}]", "130ms a multicast", "130ms b multicast", "5.03s a unicast", "5.03s b unicast")
	inLab(t, Config{Budget: -1}, twice, "0s a unicast", "0s b unicast", "5s a unicast", "5s b unicast")
}

func TestVerdictsThatNeedNoGathering(t *testing.T) {
	inLab(t, Config{}, func(l *lab) { l.source.Unsent = l.file.Location; l.ask(0, from("a"), 1) }, "0s a wait")
	inLab(t, Config{}, func(l *lab) { l.source.Add(l.file); l.ask(0, from("a"), 1) }, "0s a gone")
	inLab(t, Config{}, func(l *lab) { l.file.TOI = 9; l.ask(0, from("a"), 1) }, "0s a unicast")
}

func TestMulticastThatFailsStallsOrIsClosed(t *testing.T) {
	both := func(l *lab) { l.ask(0, from("a"), 12); l.ask(0, from("b"), 12) }
	inLab(t, Config{}, func(l *lab) {
		l.source.OnMulticast = func(context.Context, map[uint64][]flute.Need) error { return errors.New("link down") }
		both(l)
	}, "30ms a unicast", "30ms b unicast")
	inLab(t, Config{}, func(l *lab) {
		l.source.OnMulticast = func(ctx context.Context, _ map[uint64][]flute.Need) error { <-ctx.Done(); return ctx.Err() }
		both(l)
		l.ask(590_000, from("a"), 12)
	}, "50s a wait", "50s b wait", "10m0.03s a unicast")
	inLab(t, Config{}, func(l *lab) { both(l); time.AfterFunc(50*time.Millisecond, l.Close) },
		"30ms send [{0 13 []}]", "50ms a unicast", "50ms b unicast")
}

func plan(oti fec.OTI, askers ...flute.Need) []flute.Need {
	d := NewDemand(oti)
	for i, need := range askers {
		d.Add(i+1, 0, repair.NewFileNeeds(flute.File{OTI: oti}, []flute.Need{need}).Terms)
	}
	needs, _ := d.Plan(1000)
	return needs
}

func TestSourceSymbolsWhereRepairSymbolsWillNotDo(t *testing.T) {
	oti := repairtest.ReedSolomon(200, 1, 200)
	if got := plan(oti, flute.Need{Count: 200}, flute.Need{Count: 200}); len(got) != 1 || len(got[0].ESIs) != 200 {
		t.Errorf("two lack the whole block: %v", got)
	}
	if got := plan(oti, flute.Need{Count: 90}, flute.Need{Count: 80}); fmt.Sprint(got) != "[{0 55 []}]" {
		t.Errorf("two lack more than there are repair symbols: %v", got)
	}
	oti.ID = fec.NoCode
	if got := plan(oti, flute.Need{ESIs: []int{1, 2, 7}}, flute.Need{ESIs: []int{2, 3}}, flute.Need{ESIs: []int{7}}); fmt.Sprint(got) != "[{0 0 [2 7]}]" {
		t.Errorf("No-Code: %v", got)
	}
}

func TestWeakReceiversDoNotCostTheOthersTheirRepair(t *testing.T) {
	oti := repairtest.ReedSolomon(400, 1, 200)
	d := NewDemand(oti)
	for asker := range 20 {
		d.Add(asker+1, 0.3, repair.NewFileNeeds(flute.File{OTI: oti}, []flute.Need{{SBN: 0, Count: 60}, {SBN: 1, Count: 60}}).Terms)
	}
	needs, _ := d.Plan(400)
	if len(needs) != 2 || len(needs[0].ESIs) != 200 || needs[0].Count < 26 || needs[1].Count != 55 {
		t.Errorf("got %v", needs)
	}
}

func TestRepairCostsLittleMoreThanTheLoss(t *testing.T) {
	const blocks, k, loss = 300, 200, 0.05
	rng := rand.New(rand.NewPCG(1, 2))
	lost := func(n int) (count int) {
		for range n {
			if rng.Float64() < loss {
				count++
			}
		}
		return count
	}
	file := flute.File{OTI: repairtest.ReedSolomon(blocks*k, 1, k)}
	for _, c := range []struct {
		receivers int
		most      float64
	}{{4, 0.08}, {20, 0.10}} {
		d, lacking := NewDemand(file.OTI), make([][]flute.Need, c.receivers)
		for r := range lacking {
			for sbn := range blocks {
				lacking[r] = append(lacking[r], flute.Need{SBN: sbn, Count: max(lost(k), 1)})
			}
			d.Add(r+1, loss, repair.NewFileNeeds(file, lacking[r]).Terms)
		}
		needs, total := d.Plan(Allowance(file.OTI, DefaultBudget))
		for _, sent := range needs {
			for _, l := range lacking {
				total += int64(max(l[sent.SBN].Count-sent.Count+lost(sent.Count), 0)) // by unicast
			}
		}
		if share := float64(total) / (blocks * k); len(needs) != blocks || share > c.most {
			t.Errorf("%d receivers: %d blocks repaired for %.4f of the file", c.receivers, len(needs), share)
		}
	}
}

func FuzzNeeds(f *testing.F) {
	f.Add("flutecast-needs/1 a 0 0.05\n1 v fileURI=a&SBN=0;ESI=9+3&SBN=1-7&SBN=2;ESI=1,4-900\n")
	f.Fuzz(func(t *testing.T, body string) {
		needs, err := repair.ParseNeeds([]byte(body))
		if err != nil {
			return
		}
		for _, id := range []fec.EncodingID{fec.NoCode, fec.ReedSolomon} {
			d := NewDemand(fec.OTI{ID: id, TransferLength: 95, SymbolLength: 2, MaxBlockLength: 9})
			for i, file := range needs.Files {
				d.Add(1+i, min(needs.Loss, MaxLoss), file.Terms)
				d.Add(-1-i, 0, file.Terms)
			}
			if _, symbols := d.Plan(30); symbols < 0 || symbols > 30 {
				t.Errorf("%d symbols on a budget of 30", symbols)
			}
		}
	})
}
