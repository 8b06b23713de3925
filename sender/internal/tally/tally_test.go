package tally

import (
	"net/netip"
	"testing"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
)

func TestTheLastWordOnAVersionCounts(t *testing.T) {
	file, told := flute.File{TOI: 1 << 40, Location: "a", XXH64: []byte("this one")}, 0
	tally := New(func(location string) (flute.File, bool, bool) { return file, true, location == "a" }, func(Trouble) { told++ })
	tally.Expect(func() []flute.File { return []flute.File{file} })
	for i, step := range []struct {
		repair.FileReport
		complete, failing, told int
	}{
		{repair.FileReport{URI: "b", Success: true}, 0, 0, 0},
		{repair.FileReport{URI: "a", Success: true, XXH64: []byte("an older")}, 0, 0, 0},
		{repair.FileReport{URI: "a", Reason: "failed: the disk is full"}, 0, 1, 1},
		{repair.FileReport{URI: "a", Reason: "failed: the disk is full"}, 0, 1, 1},
		{repair.FileReport{URI: "a", Success: true}, 1, 0, 1},
		{repair.FileReport{URI: "a"}, 1, 0, 1}, // a statistical report, from before repair
		{repair.FileReport{URI: "a", Reason: "failed: --exec"}, 0, 1, 2},
	} {
		if err := tally.Record(repair.Report{ClientID: "pc", Files: []repair.FileReport{step.FileReport}}, netip.Addr{}); err != nil {
			t.Fatal(err)
		}
		if n := tally.Counts(); n.Complete != step.complete || n.Failing != step.failing || told != step.told {
			t.Errorf("step %d: %+v, and %d troubles", i, n, told)
		}
	}
	if tally.Withdraw(file.TOI); tally.Counts() != (Counts{Known: 1, Complete: 1, Settled: 1, Confirmations: 1}) {
		t.Errorf("after the file was withdrawn: %+v", tally.Counts())
	}
}

func TestAReceiverThatHasEverythingMayLeave(t *testing.T) {
	file, told := flute.File{TOI: 1, Location: "a"}, ""
	tally := New(func(string) (flute.File, bool, bool) { return file, true, true }, func(trouble Trouble) { told += trouble.Reason + " " })
	tally.Expect(func() []flute.File { return []flute.File{file} })
	tally.Enrol("pc", "", netip.Addr{})
	tally.Left("pc", "early", 1)
	if err := tally.Record(repair.Report{ClientID: "pc", Files: []repair.FileReport{{URI: "a", Success: true}}}, netip.Addr{}); err != nil {
		t.Fatal(err)
	}
	tally.Left("pc", "halfway", 2)
	if tally.Left("pc", "done", 1); told != "early halfway " {
		t.Errorf("told %q", told)
	}
}

func TestAReceiverThatIsCountedElsewhereIsStillNamed(t *testing.T) {
	var told Trouble
	tally, from := New(nil, func(trouble Trouble) { told = trouble }), netip.MustParseAddr("192.0.2.7")
	tally.Meet("id", "pc", from)
	if tally.Left("id", "gone", 0); told != (Trouble{ID: "id", Name: "pc", Address: from, Reason: "gone"}) || tally.Counts().Known != 0 {
		t.Errorf("told %+v, with %+v", told, tally.Counts())
	}
}
