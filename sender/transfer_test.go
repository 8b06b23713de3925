package sender

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"example.com/flutecast/flute/repair"
)

type nowhere struct{}

func (nowhere) Write([]byte, []int) error { return nil }
func (nowhere) MaxDatagram() int          { return 1472 }
func (nowhere) Dest() netip.AddrPort      { return netip.MustParseAddrPort("233.252.0.1:4001") }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// One round keeps the sent files in an archive, and two in memory.
func TestTheSummaryNamesWhatEachReceiverLacks(t *testing.T) {
	const files = partFiles + 100
	dir := filepath.Join(t.TempDir(), "tree")
	must(t, os.Mkdir(dir, 0o777))
	for i := range files {
		must(t, os.WriteFile(filepath.Join(dir, fmt.Sprintf("%03d", i)), fmt.Append(nil, i), 0o666))
	}
	for _, rounds := range []int{1, 2} {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		must(t, err)
		s, err := New(Config{Output: nowhere{}, Rate: RateMax, Listener: listener, WaitFor: 3})
		must(t, err)
		defer s.Close()
		confirm := func(id string, f repair.FileReport) {
			if err := s.tally.Record(repair.Report{ClientID: id, Files: []repair.FileReport{f, f}}, netip.Addr{}); err != nil {
				t.Error(err)
			}
		}
		summary, err := s.Send(t.Context(), Transfer{Paths: []string{dir}, Rounds: rounds, Patience: 1, OnFile: func(f Result) {
			report := repair.FileReport{URI: f.Location, XXH64: f.XXH64, Success: true}
			confirm("all", report)
			switch filepath.Base(f.Path) {
			case "007":
				report.Success = false
			case "600":
				report.XXH64 = []byte("of other")
			}
			confirm("most", report)
		}})
		if err == nil || !strings.Contains(err.Error(), "only 1 of 3") || !strings.Contains(err.Error(), "tree/004 and 607 more") {
			t.Errorf("%d rounds: %v", rounds, err)
		}
		if r := summary.Receivers; len(r) != 2 || r[0].Files != files || r[0].Missing != nil || r[1].Files != files-2 || r[1].Of != files ||
			!slices.Equal(r[1].Missing, []string{"file:///tree/007", "file:///tree/600"}) {
			t.Errorf("%d rounds: %+v", rounds, r)
		}
	}
}
