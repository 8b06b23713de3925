package window

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/internal/stream"
)

const patience = 30 * time.Second

type rig struct {
	*Window
	now    time.Time
	wanted int
	failed []string
}

func newRig(wanted int) *rig {
	r := &rig{now: time.Unix(0, 0), wanted: wanted}
	r.Window = New(Config{Patience: patience, Unheld: wanted == 0, OnFailure: func(m Member) { r.failed = append(r.failed, m.Receiver) }})
	return r
}

func (r *rig) after(d time.Duration) State {
	r.now = r.now.Add(d)
	return r.Advance(Audience{Wanted: r.wanted}, false, r.now)
}

// fill adds up to so many pieces, while there is room, and returns how many it did.
func (r *rig) fill(most int) (n int) {
	for ; n < most && r.after(0).Room; n++ {
		r.Add(4<<20, false, r.now)
	}
	return n
}

func (r *rig) report(id string, pieces uint64, written int64) string {
	return r.Report(stream.Progress{Receiver: id, Pieces: pieces, Written: written}, netip.Addr{}, r.now).Failure
}

func TestASlowReaderIsWaitedForAndAStalledOneIsNot(t *testing.T) {
	r := newRig(2)
	r.report("slow", 0, 0)
	if n := r.fill(100); n != 6 {
		t.Fatalf("%d pieces ran ahead", n)
	}
	r.report("fast", 6, 24<<20)
	for written := range int64(10) {
		if r.report("slow", 0, 1+written); r.after(patience-1).Room || r.failed != nil {
			t.Fatalf("it was not waited for: %v", r.failed)
		}
	}
	r.report("slow", 0, 10)
	if state := r.after(1); !state.Room || state.Over || len(r.failed) != 1 || !strings.Contains(r.report("slow", 1, 4<<20), "stalled") {
		t.Errorf("%+v, %v", state, r.failed)
	}
}

func TestAnIdleInputStallsNobody(t *testing.T) {
	r := newRig(1)
	r.fill(1)
	r.report("a", 1, 1)
	r.after(time.Hour)
	if r.fill(1); r.after(patience-1).Over || r.failed != nil {
		t.Errorf("%v failed", r.failed)
	}
}

func TestTheStartIsKeptForThoseWhoAreMissing(t *testing.T) {
	r := newRig(3)
	r.fill(100)
	r.report("a", 6, 1)
	if r.after(patience-1).Room || r.report("b", 0, 0) != "" {
		t.Fatal("the start was not kept")
	}
	r.report("b", 6, 1)
	if !r.after(1).Room || !strings.Contains(r.report("c", 0, 0), "too late") || len(r.failed) != 1 {
		t.Errorf("%v failed", r.failed)
	}
}

func TestOnlyTheWholeStreamCanBeConfirmed(t *testing.T) {
	r := newRig(1)
	done := func(pieces uint64) bool {
		r.Report(stream.Progress{Receiver: "a", Pieces: pieces, Done: true}, netip.Addr{}, r.now)
		return r.after(0).Over && r.Members()[0].Done
	}
	if r.fill(1); done(1) {
		t.Error("confirmed before the end")
	}
	if r.Add(1, true, r.now); done(1) || !done(2) {
		t.Errorf("%+v", r.Members())
	}
}

func TestUnheldWaitsForNobody(t *testing.T) {
	r := newRig(0)
	r.report("a", 0, 0)
	if n := r.fill(100); n != 100 || r.after(0).First < 90 || !strings.Contains(r.report("a", 1, 1), "behind") {
		t.Errorf("%d pieces, %+v", n, r.Members())
	}
}
