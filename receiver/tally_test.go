package receiver

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/announce"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/sender"
)

// station is a sender that stays up, and shows each file's reports.
type station struct {
	*sender.Sender
	address string
	reports chan repair.FileReport
	stop    func()
}

func openStation(t *testing.T, group netip.AddrPort, address string) *station {
	t.Helper()
	listener := must(net.Listen("tcp", address))
	s := &station{address: listener.Addr().String(), reports: make(chan repair.FileReport, 100)}
	server := &http.Server{}
	s.Sender = must(sender.New(sender.Config{
		Group: group, TSI: 1, RepairURL: "http://" + s.address,
		OnReport: func(report repair.Report, _ netip.Addr) error {
			for _, f := range report.Files {
				s.reports <- f
			}
			return nil
		},
	}))
	server.Handler = s.Sender
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() { _ = server.Serve(listener) }()
	go func() { defer close(done); _ = s.Run(ctx) }()
	s.stop = func() { cancel(); <-done; server.Close(); s.Close() }
	t.Cleanup(s.stop)
	return s
}

func (s *station) add(t *testing.T, location, content string) flute.File {
	t.Helper()
	path := filepath.Join(files{"f": []byte(content)}.write(t, t.TempDir()), "f")
	return must(s.Add(must(s.Describe(t.Context(), path, location))))[0]
}

// expect checks the next report: a success if words is empty, or else a failure with them in its reason.
func (s *station) expect(t *testing.T, location, words string) {
	t.Helper()
	select {
	case f := <-s.reports:
		if f.URI != location || f.Success != (words == "") || !strings.Contains(f.Reason, words) {
			t.Fatalf("got the report %+v, want %s %q", f, location, words)
		}
	case <-time.After(time.Minute):
		t.Fatalf("no report of %s %q", location, words)
	}
}

func (l *live) follow(t *testing.T, group netip.AddrPort, s *station) *live {
	t.Helper()
	base := "http://" + s.address
	must(l.join(Session{Group: group, TSI: 1}, announce.Session{Procedures: repair.Procedures{Base: base, ReportURIs: []string{base + "/report"}}}))
	return l
}

func TestAnEditedFileIsNotConfirmedToTheNextSender(t *testing.T) {
	t.Parallel()
	for _, loss := range []float64{0, 1} {
		group := testenv.Group(t)
		first := openStation(t, group, "127.0.0.1:0")
		l := start(t, Config{Drop: losing(loss, 1)}).follow(t, group, first)
		first.add(t, "file:///a", "the plan")
		first.expect(t, "file:///a", "")
		first.stop()
		files{"a": []byte("edited by the user")}.write(t, l.dir)

		second := openStation(t, group, first.address)
		second.add(t, "file:///a", "the plan")
		second.expect(t, "file:///a", "refused: a different file")
		if err := os.Remove(filepath.Join(l.dir, "a")); err != nil {
			t.Fatal(err)
		}
		for f := range second.reports { // a refusal may be told twice
			if f.Success {
				break
			}
		}
		files{"a": []byte("the plan")}.expectIn(t, l.dir)
	}
}

func TestRefusalsAndFailuresReachTheSender(t *testing.T) {
	t.Parallel()
	group := testenv.Group(t)
	s := openStation(t, group, "127.0.0.1:0")
	listen(t, group, Config{MaxFileSize: 5, Process: func(res Result) error {
		if res.Size == 3 {
			return errors.New("no good")
		}
		return nil
	}})
	s.add(t, "file:///large", "too large")
	s.expect(t, "file:///large", "refused: its size, 9 B, is over the limit of 5 B")
	s.add(t, "file:///good", "good")
	s.expect(t, "file:///good", "")
	s.add(t, "file:///bad", "bad")
	s.expect(t, "file:///bad", "failed: no good")
}

func TestAMovedFileIsConfirmedAndStaysAwayAfterARestart(t *testing.T) {
	t.Parallel()
	group := testenv.Group(t)
	s := openStation(t, group, "127.0.0.1:0")
	l := start(t, Config{Process: func(res Result) error { return os.Remove(res.Path) }}).follow(t, group, s)
	l.until(t, l.sessions.subscriptions[0].origin.link.Cataloged)
	s.add(t, "file:///order", "one")
	s.expect(t, "file:///order", "")
	l.stop()

	l = start(t, Config{Dir: l.dir, Drop: losing(1, 1)}).follow(t, group, s)
	s.expect(t, "file:///order", "")
	files{}.expectIn(t, l.dir)
	s.Remove("file:///order")
	s.add(t, "file:///order", "one")
	l.next(t, 1).expect(t, "order", Verified, "")
}

func TestAFileGivesWayOnceItsSenderWithdrawsIt(t *testing.T) {
	t.Parallel()
	for _, c := range [][2]string{{"http://north/map", "http://south/map"}, {"file:///map/x", "file:///map"}} {
		group := testenv.Group(t)
		s, l := openStation(t, group, "127.0.0.1:0"), listen(t, group, Config{})
		first := s.add(t, c[0], "first")
		s.expect(t, c[0], "")
		s.add(t, c[1], "second")
		s.expect(t, c[1], "is in its way")
		s.Remove(first.Location)
		s.expect(t, c[1], "")
		files{"map": []byte("second")}.expectIn(t, l.dir)
	}
}

func TestProcessingOutlivesTheReceiver(t *testing.T) {
	dir, packets := t.TempDir(), record(t, noCode, prepared{}, files{"a": text, "b \"\xff\n": []byte("b"), "gone": {}})
	packets.replay(t, Config{Dir: dir, Process: func(res Result) error {
		if strings.HasSuffix(res.Path, "a") {
			return nil
		}
		return context.Canceled
	}})
	if err := os.Remove(filepath.Join(dir, "gone")); err != nil {
		t.Fatal(err)
	}
	for _, want := range [][]string{{filepath.Join(dir, "b \"\xff\n")}, nil} {
		var ran []string
		recording{}.replay(t, Config{Dir: dir, Process: func(res Result) error { ran = append(ran, res.Path); return nil }})
		if !slices.Equal(ran, want) {
			t.Errorf("processed %q, want %q", ran, want)
		}
	}
}

func TestACopiedFolderGetsItsOwnID(t *testing.T) {
	if _, err := exec.LookPath("cp"); err != nil {
		t.Skip(err)
	}
	id := func(dir string) string {
		r := must(New(Config{Dir: dir}))
		defer r.Close()
		return r.ID()
	}
	top := t.TempDir()
	a, b, moved := filepath.Join(top, "a"), filepath.Join(top, "b"), filepath.Join(top, "moved")
	first := id(a)
	if err := errors.Join(exec.Command("cp", "-a", a, b).Run(), os.Rename(a, moved)); err != nil {
		t.Fatal(err)
	}
	if copied := id(b); copied == first || id(b) != copied || id(moved) != first {
		t.Errorf("the folder had %s; its copy has %s and then %s, and moved it has %s", first, copied, id(b), id(moved))
	}
}
